"""Every balance, rating, level and limit of a schedule, one step at a time in plain arithmetic."""

import math
from collections.abc import Iterable, Sequence

from solver.checker.converter import ConverterWatch, available_kw, taken_kw
from solver.checker.findings import LIMIT_TOLERANCE, SUM_TOLERANCE, Findings, Violation
from solver.plant import GRID, Horizon, Limit, Plant, Relaxation, Schedule, Store
from solver.plant.limits import limits
from solver.plant.units import LOAD_NAMES

Step = dict[tuple[str, str], float]  # by name and unit


def check(plant: Plant, horizon: Horizon, schedule: Schedule, relaxed: Iterable[Relaxation] = ()) -> list[Violation]:
    """All that is wrong with a schedule. A relaxation excuses its own limit, in its own step, by its own amount."""
    strays = schedule.power_kw.keys() ^ {*plant.units, GRID} | schedule.level_kwh.keys() ^ {
        s.name for s in plant.stores
    }
    if strays:
        return [Violation(name, None, "is not in both the plant and the schedule") for name in sorted(strays)]
    # A name in brackets cannot be a unit's.
    powers = {"(heat_vented)": schedule.vented_kw, "(curtailed)": schedule.curtailed_kw, **schedule.power_kw}
    powers |= {"(pv)": horizon.pv_kw, "(wind)": horizon.wind_kw}
    for carrier, load in LOAD_NAMES.items():
        powers |= {f"({load}_load)": horizon.load_kw[carrier], f"(unserved_{load})": schedule.unserved_kw[carrier]}
    columns = {(name, "kw"): values for name, values in powers.items()} | {("(length)", "h"): horizon.hours}
    columns |= {(name, "kwh"): values for name, values in schedule.level_kwh.items()}
    misshapen = [key for key, values in columns.items() if values.shape != (horizon.steps,)]
    if misshapen:
        problem = f"does not have one value for each of {horizon.steps} steps"
        return [Violation(_label(key), None, problem) for key in misshapen]
    steps = [
        dict(zip(columns, values, strict=True))
        for values in zip(*(column.tolist() for column in columns.values()), strict=True)
    ]
    not_numbers = [
        Violation(_label(key), index, f"is {value}")
        for index, step in enumerate(steps)
        for key, value in step.items()
        if not math.isfinite(value)
    ]
    return not_numbers or Inspection(plant, horizon, Findings(relaxed)).walk(steps)


def _label(key: tuple[str, str]) -> str:
    return f"{key[0].strip('()')}_{key[1]}"


class Inspection:
    def __init__(self, plant: Plant, horizon: Horizon, findings: Findings) -> None:
        self._plant, self._horizon, self._findings = plant, horizon, findings
        self._levels = dict(horizon.start.level_kwh)
        before = horizon.start.converters
        self._watches = [ConverterWatch(unit, before.get(unit.name), findings) for unit in plant.converters]

    def walk(self, steps: Sequence[Step]) -> list[Violation]:
        for index, step in enumerate(steps):
            self._findings.step = index
            # What each carrier is given, less what is taken from it.
            net_kw = {"electricity": step[GRID, "kw"], "heat": 0.0, "cooling": 0.0, "fuel": 0.0}
            grid = self._plant.grid
            self._check_power(GRID, step, *((-grid.max_export_kw, grid.max_import_kw) if grid else (0.0, 0.0)))
            self._check_converters(step, net_kw)
            for store in self._plant.stores:
                self._check_store(store, step)
                net_kw[store.carrier] += step[store.name, "kw"]
            self._check_balances(step, net_kw)
        for limit in limits(self._plant, self._horizon):
            self._check_limit(limit, steps)
        return self._findings.violations

    def _is_out(self, name: str) -> bool:
        return name in self._horizon.outages and bool(self._horizon.outages[name][self._findings.step])

    def _present_limits(self, name: str) -> tuple[float, float]:
        if name not in self._horizon.limits_kw:
            return -math.inf, math.inf
        low_kw, high_kw = self._horizon.limits_kw[name]
        return float(low_kw[self._findings.step]), float(high_kw[self._findings.step])

    def _check_power(self, name: str, step: Step, low_kw: float, high_kw: float) -> None:
        if not self._is_out(name):
            self._findings.between(f"{name}_kw", step[name, "kw"], low_kw, high_kw)
        elif step[name, "kw"] != 0:
            self._findings.add(f"{name}_kw", f"is {step[name, 'kw']:.3f}, but it is out")

    def _check_converters(self, step: Step, net_kw: dict[str, float]) -> None:
        temperatures, recovered_kw = self._horizon.temperature_c, 0.0
        temperature_c = None if temperatures is None else float(temperatures[self._findings.step])
        for unit, watch in zip(self._plant.converters, self._watches, strict=True):
            output_kw = step[unit.name, "kw"]
            _, limit_kw = self._present_limits(unit.name)
            most_kw = 0.0 if self._is_out(unit.name) else available_kw(unit, temperature_c, limit_kw)
            self._check_power(unit.name, step, 0.0, most_kw)
            watch.follow(output_kw, most_kw, step["(length)", "h"])
            input_kw = taken_kw(unit, output_kw, temperature_c)
            net_kw[unit.carrier] += output_kw
            net_kw[unit.source] -= input_kw
            recovered_kw += (input_kw - output_kw) * unit.heat_recovery
        self._findings.between("heat_vented_kw", step["(heat_vented)", "kw"], 0.0, recovered_kw)
        net_kw["heat"] += recovered_kw - step["(heat_vented)", "kw"]

    def _check_balances(self, step: Step, net_kw: dict[str, float]) -> None:
        findings, renewables_kw = self._findings, step["(pv)", "kw"] + step["(wind)", "kw"]
        findings.between("curtailed_kw", step["(curtailed)", "kw"], 0.0, renewables_kw)
        net_kw["electricity"] += renewables_kw - step["(curtailed)", "kw"]
        for carrier, load in LOAD_NAMES.items():
            load_kw, unserved_kw = step[f"({load}_load)", "kw"], step[f"(unserved_{load})", "kw"]
            findings.between(f"unserved_{load}_kw", unserved_kw, 0.0, load_kw)
            findings.unless_relaxed("load", f"{load}_load_kw", unserved_kw, tolerance=LIMIT_TOLERANCE / 2)
            findings.balanced(f"{load} balance", net_kw[carrier] + unserved_kw - load_kw)

    def _check_store(self, store: Store, step: Step) -> None:
        findings, name, size_kwh, hours = self._findings, store.name, store.capacity_kwh, step["(length)", "h"]
        power_kw, level_kwh = step[name, "kw"], step[name, "kwh"]
        findings.between(f"{name}_kwh", level_kwh, 0.0, max(size_kwh, self._levels[name]))
        low_kw, high_kw = self._present_limits(name)
        low_kw = max(low_kw, -size_kwh * store.max_charge_per_hour)
        self._check_power(name, step, low_kw, min(high_kw, size_kwh * store.max_discharge_per_hour))
        leaving_kw = power_kw / store.discharge_efficiency if power_kw > 0 else power_kw * store.charge_efficiency
        expected_kwh = self._levels[name] * (1 - min(store.loss_per_hour * hours, 1.0)) - leaving_kw * hours
        findings.balanced(f"{name} level", level_kwh - expected_kwh, "kWh")
        self._levels[name] = level_kwh

        under_kwh, over_kwh = size_kwh * store.min_soc - level_kwh, level_kwh - size_kwh * store.max_soc
        findings.unless_relaxed("band", f"{name}.min_soc", under_kwh)
        findings.unless_relaxed("band", f"{name}.max_soc", over_kwh)
        if under_kwh > SUM_TOLERANCE and power_kw > 0:
            findings.add(f"{name}.min_soc", "is passed by a store that is still being discharged")
        if over_kwh > SUM_TOLERANCE and power_kw < 0:
            findings.add(f"{name}.max_soc", "is passed by a store that is still being charged")
        if findings.step == self._horizon.steps - 1:
            findings.unless_relaxed("final_level", f"{name}.final_soc", size_kwh * store.final_soc - level_kwh)

    def _check_limit(self, limit: Limit, steps: Sequence[Step]) -> None:
        for index, (step, most_kw) in enumerate(zip(steps, limit.most_kw.tolist(), strict=True)):
            self._findings.step, sum_kw = index, 0.0
            for (name, way), factor in limit.terms:
                power_kw = step[name, "kw"]
                flow = float(power_kw > 0) if way == "on" else max(power_kw if way == "out" else -power_kw, 0.0)
                sum_kw += flow * (factor if isinstance(factor, float | int) else float(factor[index]))
            self._findings.unless_relaxed(limit.kind, limit.key, sum_kw - most_kw)
