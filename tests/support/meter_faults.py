"""Random plants, days and faults of one meter, each set against the same run with honest meters."""

import datetime as dt
import math
import random
from dataclasses import dataclass

import numpy as np

from tests.support import closed_loop as loops
from tests.support.site import HOSPITAL

NOISE = 0.02
MINUTES, FAULT_BETWEEN, STEP_BETWEEN = 75, (10, 20), (15, 45)
# As from a wrong current transformer, or a figure in the wrong unit.
FACTORS = (0.1, 0.5, 2, 3)


@dataclass(frozen=True)
class Day:
    sections: dict
    start: str
    example: str
    scale: float
    step_minute: int
    step_kw: float
    seed: int

    @classmethod
    def drawn(cls, seed):
        draw = random.Random(f"day {seed}")
        base, soc = draw.choice(["time-of-use", "on-off", "hospital"]), {"initial_soc": draw.uniform(0.2, 0.9)}
        if base == "hospital":
            sections, limit_kw = dict(HOSPITAL), draw.uniform(700, 1300)
        else:
            sections, limit_kw = {"base": base}, draw.uniform(70, 160)
            sections["gas_turbine"] = {"ramp_kw_per_hour": draw.choice([None, 120, 600])}
        sections |= draw.choice([{}, loops.COST_ALONE]) | {
            "battery": soc,
            "gas": {"price_per_m3": draw.uniform(12, 35)},
        }
        sections["tariff"] = {
            "preset": "taipower-high-voltage-three-stage",
            "contract": {"regular_kw": round(limit_kw)},
        }
        start = dt.datetime.fromisoformat("2026-01-05") + dt.timedelta(
            days=draw.randrange(300), minutes=15 * draw.randrange(88)
        )
        example, step_kw = "hospital" if base == "hospital" else "village", draw.uniform(-0.2, 0.4) * limit_kw
        return cls(sections, str(start), example, draw.uniform(0.8, 1.2), draw.randint(*STEP_BETWEEN), step_kw, seed)

    def run(self, folder, fault=None):
        loop = loops.closed_loop(
            folder, self.start, loops.sample_loads(self.example, self.scale), self.sections, NOISE, self.seed
        )
        for minute in range(MINUTES):
            if fault and minute == fault.minute:
                fault.begin(loop)
            loop.step_up(self.step_kw * (minute >= self.step_minute)).run(1)
        loop.site.stop()
        return loop


@dataclass(frozen=True)
class Fault:
    meter: str
    kind: str
    factor: float
    minute: int

    @classmethod
    def drawn(cls, seed, honest):
        """Half of the faults are of the two meters that matter most."""
        draw, meters = random.Random(f"fault {seed}"), sorted(honest.minutes[0].true)
        meter = draw.choice(draw.choice([["electric_kw", "grid_kw"], meters]))
        kinds = ["spike", "frozen", "reversed", "scaled", "slow", "dead"]
        kinds += ["sees the battery"] * (meter in ("electric_kw", "grid_kw"))
        return cls(meter, draw.choice(kinds), draw.choice(FACTORS), draw.randint(*FAULT_BETWEEN))

    def begin(self, loop):
        if self.kind == "slow":
            device = self.meter.rpartition("_")[0]
            loop.slow_s[device if device in loop.controllers else "loads"] = 240
            return
        loop.faults[self.meter] = {
            "spike": loops.spike(self.factor * (loop.minutes[-1].true[self.meter] or 50)),
            "frozen": loops.frozen(),
            "reversed": loops.reversed_sign,
            "scaled": loops.scaled(self.factor),
            "dead": loops.dead,
            "sees the battery": loops.seeing("battery", 1 if self.meter == "grid_kw" else -1),
        }[self.kind]


def breaches(honest, faulty, fault):
    for unit in honest.plant.spec.converters:
        orders_kw = faulty.ordered_kw(unit.name)
        if unit.switches and orders_kw.any() and not honest.ordered_kw(unit.name).any():
            yield f"{unit.name} starts"
        if unit.ramp_kw_per_hour:
            # Real time's first setpoint follows one of the plan's. A unit may start at its minimum, and stop from it.
            moves_kw = np.abs(np.diff(np.maximum(orders_kw[1:], unit.min_kw)))
            if moves_kw.max() > unit.ramp_kw_per_hour / 60 + 0.02:
                yield f"{unit.name} moves by {moves_kw.max():.2f} kW in a minute"
    limit_kw, kept_kw = honest.site.config.tariff.contract.regular_kw, honest.quarters_kw()
    # The quarter hour of the fault, and the first after it, are not judged. The bill drops the fraction of a kW.
    second = faulty.minutes[fault.minute].at + dt.timedelta(minutes=30)
    for start, import_kw in faulty.quarters_kw().items():
        if start >= f"{second:%H}:{second.minute // 15 * 15:02}" and math.floor(import_kw) > limit_kw >= math.floor(
            kept_kw[start]
        ):
            yield f"the quarter hour from {start} has {import_kw:.1f} kW, against {kept_kw[start]:.1f}"


def trial(folder, seed, faults):
    """One day's breaches under each of some faults, and whether its honest run raised an alarm about meters."""
    day = Day.drawn(seed)
    honest = day.run(folder / "honest")
    found = [f"{day}: honest meters raise {code}" for code in honest.raised() & loops.METER_ALARMS]
    for number in range(faults):
        fault = Fault.drawn(f"{seed} {number}", honest)
        faulty = day.run(folder / str(number), fault)
        found += [f"day {seed}, fault {number}, {fault}: {breach}" for breach in breaches(honest, faulty, fault)]
    return found
