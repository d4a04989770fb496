"""The plant as its meters show it at one moment, and each carrier's sheet drawn up from that.

    load = what the carrier's devices supply + recovered heat - what other units draw from it

Times are Unix seconds.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from dispatcher.config import Config
from dispatcher.config.model import RENEWABLES
from dispatcher.config.plant import build_plant
from dispatcher.state.balance import Sheet, Term
from dispatcher.state.levels import BAND_SLACK_SOC, is_at_band
from dispatcher.state.meters import AT_ONCE_S, TOGETHER_S, Meter
from dispatcher.state.units import SETTLING_S, Rating, Unit, Verdict
from solver.plant import GRID, Carrier, Converter, Store
from solver.plant.ratings import input_kw, input_scale_at
from solver.plant.units import LOAD_NAMES

if TYPE_CHECKING:
    from dispatcher.state.site import SiteState

CURVE_ERRORS = (-0.25, 0.5)  # how much less, or more, a unit may truly draw than its curve says
PIPE_LOSS_SHARE = 0.25  # of heat and cooling, between the plant and the load's meter
FULL_SHARES = (0.95, 1.1)  # a balancing unit that reads so much of its rating may be leaving load unserved
TOTAL = f"{RENEWABLES}_kw"


class Picture:
    """By device: `kw` is the best figure for its power, which a balance may better. `expected_kw` is what its orders,
    or else its last reading, led us to expect. One whose reading is off that has a `verdict`.
    """

    def __init__(self, config: Config, state: "SiteState") -> None:
        self.config, self.state, self.plant = config, state, build_plant(config)
        self.now = max(state.meters[name].at for name in state.unscanned)
        self.sent = sent = state.sent_at(self.now)
        self.live = sent if sent and sent.live else None
        self.sources = [f"{name}_kw" for name in config.renewable_sources]
        self.ratings = {name: Rating.of(self.plant, name) for name in config.devices}
        self.expected_kw: dict[str, float] = {}
        self.verdicts: dict[str, Verdict] = {}
        self.kw = {name: self._first_figure(name) for name in self.ratings}
        self.temperature_c = sent.step.temperature_c if sent else None

    def meter(self, name: str) -> Meter | None:
        meter = self.state.meters.get(name)
        return meter if meter and meter.at >= self.now - TOGETHER_S else None

    def unit(self, name: str) -> Unit:
        return self.state.units.get(name) or Unit()

    def follows(self, name: str) -> bool:
        return self.live is not None and self.live.follows(name)

    def forecast(self, key: str) -> float | None:
        return self.sent.forecast.get(key) if self.sent else None

    @property
    def limit_kw(self) -> float:
        """What PV and wind may give."""
        step = self.live.step if self.live else None
        return step.pv_kw + step.wind_kw - step.curtailed_kw if step and step.curtailed_kw else math.inf

    def is_held_back(self, name: str) -> bool:
        """Whether a unit may give less than its order only because the grid takes no more, as a relay sees to."""
        unit, grid, meter = self.plant.units.get(name), self.plant.grid, self.meter(f"{GRID}_kw")
        if not (unit and unit.carrier == "electricity" and grid and self.live and self.expected_kw.get(name, 0) > 0):
            return False
        grid_kw = self.kw[GRID] if meter else self.live.step.grid_kw
        return grid_kw <= -grid.max_export_kw + self.ratings[name].off_kw(self.expected_kw[name])

    def balancer(self, carrier: Carrier) -> str | None:
        names = self.plant.balancing_candidates(carrier)
        return next((name for name in names if not self.live or name in self.live.balancing), None)

    def sheet(self, carrier: Carrier) -> Sheet:
        """As things stood when the balancing device was read."""
        sheet = Sheet(is_ordered=self.live is not None)
        balancer, key = self.balancer(carrier), f"{LOAD_NAMES[carrier]}_kw"
        anchor, meter = self.meter(f"{balancer}_kw"), self.meter(key)
        at, is_main = anchor.at if anchor else self.now, self.config.loads.electric_includes_chillers
        for name in self.ratings:
            unit = self.plant.units.get(name)
            if name == balancer:
                self._add_balancer(sheet, name)
            elif (unit.carrier if unit else "electricity") == carrier:
                self._add_follower(sheet, name, at)
            elif isinstance(unit, Converter) and unit.source == carrier == "electricity" and is_main:
                sheet.behind_kw -= self._add_by_curve(sheet, unit, carrier, at, is_exact=meter is not None)
            elif isinstance(unit, Converter) and (unit.source == carrier or (unit.heat_recovery and carrier == "heat")):
                self._add_by_curve(sheet, unit, carrier, at)
        if carrier == "electricity":
            self._add_renewables(sheet, at)
        if meter:
            known, balance = self.state.loads.get(key), self.state.balances.get(carrier)
            gap_kw = balance.gap_kw if balance and carrier == "electricity" else 0.0
            expected_kw = known.mean - gap_kw if known else None
            sheet.load = Term(key, -1, max(meter.value - sheet.behind_kw, 0.0), meter, expected_kw, self.forecast(key))
            sheet.terms.append(sheet.load)
            sheet.modelled_kw += 0.0, PIPE_LOSS_SHARE * meter.value * (carrier != "electricity")
        return sheet

    def _first_figure(self, name: str) -> float:
        """A device's power before any balance has had its say."""
        unit, rating, meter = self.unit(name), self.ratings[name], self.meter(f"{name}_kw")
        believed = unit.astray if unit.astray and unit.astray.is_believed else None
        if meter is None:
            if believed and self._is_recent(believed.at):
                return believed.kw
            return unit.gives_kw(unit.orders[-1].kw) if self.live and unit.orders else unit.output_kw
        if self.follows(name) or self.state.is_steered(self.config, self.now):
            expected_kw = unit.expected_kw(rating, meter)
        else:
            expected_kw = unit.output_kw if self._is_recent(unit.at) else None
        if expected_kw is None:
            return meter.value
        self.expected_kw[name] = expected_kw = (
            meter.value if self._is_at_band(name, meter, expected_kw) else expected_kw
        )
        is_stalled = unit.astray is not None and rating.is_stalled(meter.value, expected_kw)
        if abs(meter.value - expected_kw) <= rating.off_kw(expected_kw) and not is_stalled:
            return meter.value
        self.verdicts[name] = "unchecked"
        return expected_kw if self.follows(name) and not believed else meter.value

    def _is_recent(self, at: float | None) -> bool:
        return at is not None and self.now - at <= self.config.mqtt.telemetry_max_age_s

    def _is_at_band(self, name: str, meter: Meter, order_kw: float) -> bool:
        """Whether a store falls short of its order because it is full or empty."""
        store, share = self.plant.units.get(name), meter.value / order_kw if order_kw else 1.0
        if not (isinstance(store, Store) and -self.ratings[name].off_kw(0) <= share * abs(order_kw) and share < 1):
            return False
        level = self.state.level_at(self.config, name, meter.at)
        return level is not None and is_at_band(store, level.soc, order_kw, BAND_SLACK_SOC)

    def _add_balancer(self, sheet: Sheet, name: str) -> None:
        if (meter := self.meter(f"{name}_kw")) is None:
            return
        rating, sheet.balancer = self.ratings[name], Term(f"{name}_kw", 1, meter.value, meter, device=name)
        sheet.terms.append(sheet.balancer)
        if rating.converts and FULL_SHARES[0] * rating.high_kw <= meter.value <= FULL_SHARES[1] * rating.high_kw:
            sheet.unknown_kw += -math.inf, 0.0
        if rating.converts and self._is_at_least(name):  # the others may then give more than is taken
            carrier, units = self.plant.units[name].carrier, self.plant.units.values()
            sheet.unknown_kw += 0.0, sum(max(self.kw[unit.name], 0.0) for unit in units if unit.carrier == carrier)

    def _is_at_least(self, name: str) -> bool:
        rating = self.ratings[name]
        return self.kw[name] <= rating.min_kw + rating.off_kw(rating.min_kw) / 2

    def _add_follower(self, sheet: Sheet, name: str, at: float) -> None:
        unit, rating, meter = self.unit(name), self.ratings[name], self.meter(f"{name}_kw")
        sheet.followers_kw += self.kw[name]
        sheet.stores_kw += self.kw[name] * isinstance(self.plant.units.get(name), Store)
        if meter is None:
            sheet.assume(self.kw[name], rating.low_kw, rating.high_kw)
            sheet.is_blind |= not (self.live or self._is_recent(unit.at))
            return
        expected_kw = self.expected_kw.get(name, meter.before) if self.follows(name) else meter.before
        expected_kw = unit.astray.kw if unit.astray and unit.astray.is_believed else expected_kw
        sheet.terms.append(Term(f"{name}_kw", 1, meter.value, meter, expected_kw, device=name, is_follower=True))
        sheet.allow_for(meter.value, self._meanwhile_kw(name, meter, at))

    def _meanwhile_kw(self, name: str, meter: Meter, at: float) -> float:
        """What else a device may have given at `at`, since its reading is from another moment."""
        unit = self.unit(name)
        if meter.at > at + AT_ONCE_S:
            return meter.before
        if meter.at < at - AT_ONCE_S and self.live and unit.orders and unit.orders[-1].sent_at > meter.at - SETTLING_S:
            return unit.gives_kw(unit.orders[-1].kw)
        return meter.value

    def _add_by_curve(
        self, sheet: Sheet, unit: Converter, carrier: Carrier, at: float, is_exact: bool = False
    ) -> float:
        """Add, and give, what a unit of another carrier supplies to this one: recovered heat, or less what it draws.

        is_exact: the load's meter has the true draw in it, so an error of the curve cancels out.
        """
        scale = input_scale_at(unit, None if self.temperature_c is None else np.array(self.temperature_c))

        def supply_kw(output_kw: float) -> float:
            taken_kw = float(input_kw(unit, np.array(output_kw := max(output_kw, 0.0)), scale))
            return -taken_kw if unit.source == carrier else (taken_kw - output_kw) * unit.heat_recovery

        power_kw, meter = supply_kw(self.kw[unit.name]), self.meter(f"{unit.name}_kw")
        if is_exact:
            sheet.rest_kw += power_kw
            if meter:
                sheet.behind_moved_kw += abs(supply_kw(meter.value) - supply_kw(meter.before))
                sheet.behind_at = min(sheet.behind_at, meter.at)
            return power_kw
        sheet.modelled_kw += CURVE_ERRORS[0] * abs(power_kw), CURVE_ERRORS[1] * abs(power_kw)
        if meter is None:
            sheet.assume(power_kw, *sorted((0.0, supply_kw(unit.max_kw))))
        else:
            sheet.rest_kw += power_kw
            if self.verdicts.get(unit.name) == "unchecked" and self.kw[unit.name] != meter.value:
                sheet.allow_for(power_kw, supply_kw(meter.value))  # its own carrier has still to judge its reading
            elif self.verdicts.get(unit.name) != "refuted" and abs(meter.at - at) > AT_ONCE_S:
                sheet.allow_for(power_kw, supply_kw(self._meanwhile_kw(unit.name, meter, at)))
        if power_kw > 0:  # heat is vented while no other unit has to make any, and else only as ordered
            is_needed = (balancer := self.balancer("heat")) is not None and not self._is_at_least(balancer)
            ordered_kw = self.live.step.heat_vented_kw if self.live else 0.0
            sheet.unknown_kw += 0.0, min(ordered_kw, power_kw) if is_needed else power_kw
        return power_kw

    def _add_renewables(self, sheet: Sheet, at: float) -> None:
        """Their controller's total stands in for their own meters, and the forecast for both."""
        meters, limit_kw = {key: self.meter(key) for key in self.sources}, self.limit_kw
        if None in meters.values() and (total := self.meter(TOTAL)):
            meters = {TOTAL: total}
        for key, meter in meters.items():
            keys = self.sources if key == TOTAL else [key]
            forecast_kw = min(sum(self.forecast(each) or 0.0 for each in keys), limit_kw)
            if meter is None:
                rated_kw = getattr(self.config, key.removesuffix("_kw")).rated_kw
                sheet.assume(min(getattr(self.sent.step, key), limit_kw) if self.sent else 0.0, 0.0, rated_kw)
                continue
            known = [self.state.loads[each].mean for each in keys if each in self.state.loads]
            sheet.terms.append(
                Term(key, 1, meter.value, meter, min(sum(known), limit_kw) if known else None, forecast_kw)
            )
            sheet.allow_for(meter.value, meter.before if meter.at > at + AT_ONCE_S else meter.value)
        read_kw = sum(meter.value for meter in meters.values() if meter)
        if read_kw > limit_kw * FULL_SHARES[1]:
            sheet.allow_for(read_kw, limit_kw)  # some meters give what is available
