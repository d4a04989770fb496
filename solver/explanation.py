"""Why each unit runs or rests in a step: its own cost beside its carrier's marginal cost, and the limit that binds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from solver.causes import LESS, MORE, NEAR, Causes
from solver.marginals import Marginals, carriers_in_use
from solver.plant import GRID, Array, Carrier, Converter, Horizon, Plant, Schedule, Store
from solver.plant.ratings import capacity_kw, input_kw, input_scale, power_range_kw
from solver.topsis import Tradeoff

WEIGHTED = 1  # its place in a pair of money and weighted figures
SAME, CLOSE = 1e-3, 0.03  # shares by which two costs may differ


@dataclass(frozen=True)
class Reason:
    """One statement. A figure named `step` is a step's number."""

    code: str
    figures: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Price:
    """For a kWh: money alone, and with CO2 and energy as the trade-off counts them."""

    money: float
    weighted: float


@dataclass(frozen=True)
class CarrierCost:
    """`marginal` is `None` if no more can be had.

    source: where another kWh would come from: a device, `export`, `vented`, `curtailed`, or `None` if several move.
    """

    marginal: Price | None
    source: str | None
    unserved_kw: float


@dataclass(frozen=True)
class UnitReasons:
    """`cost` is that of a kWh from the unit, or what a kWh fetches that it takes. The first reason is its state."""

    power_kw: float
    cost: Price | None
    reasons: tuple[Reason, ...]


class Margin(NamedTuple):
    """What a kWh more from a unit costs and a kWh less saves, as (money, weighted). `None` if it has no less."""

    more: Array
    less: Array | None


class Explainer:
    def __init__(
        self, plant: Plant, horizon: Horizon, schedule: Schedule, tradeoff: Tradeoff, marginals: Marginals
    ) -> None:
        self._plant, self._horizon, self._schedule = plant, horizon, schedule
        self._tradeoff, self._marginals = tradeoff, marginals
        self._causes = Causes(plant, horizon, schedule)
        self._source = cache(self._find_source)
        self._devices = [*plant.units, *([GRID] if plant.grid else [])]

    def carriers(self, step: int) -> dict[Carrier, CarrierCost]:
        return {
            carrier: CarrierCost(
                self._price(self._marginals.carriers[carrier][step]),
                self._source(carrier, step),
                float(self._schedule.unserved_kw[carrier][step]),
            )
            for carrier in carriers_in_use(self._plant, self._horizon)
        }

    def units(self, step: int) -> dict[str, UnitReasons]:
        """Each unit, and the grid if there is one."""
        return {name: self._unit(name, step) for name in self._devices}

    def _unit(self, name: str, step: int) -> UnitReasons:
        power_kw, held = float(self._schedule.power_kw[name][step]), self._horizon.holds_kw.get(name)
        if self._horizon.is_out(name)[step]:
            return UnitReasons(power_kw, None, (Reason("out"),))
        if held is not None and not np.isnan(held[step]):
            code = "held" if abs(held[step] - power_kw) <= NEAR else "hold_not_kept"
            return UnitReasons(power_kw, None, (Reason(code, {"kw": power_kw, "held_kw": float(held[step])}),))
        margin, unit = self._margin(name, step), self._plant.units.get(name)
        if isinstance(unit, Store) and power_kw < 0 and self._is_empty(unit, step):
            return UnitReasons(
                power_kw, None, (self._state(name, step), Reason("topped_up", {"key": f"{name}.min_soc"}))
            )
        way = self._pull(name, step, margin, SAME)
        cost = margin.less if margin.less is not None and (way == LESS or power_kw < 0) else margin.more
        bounds = list(self._limits(name, step, way)) if way else []
        if way and not bounds and self._pull(name, step, margin, CLOSE):
            bounds = [Reason("no_limit")]
        reasons = [self._state(name, step), *self._costs(name, step, cost, way)]
        going = self._marginals.carriers[self._carrier(name)][step]
        own, marginal = self._price(cost), self._price(going)
        is_compared = isinstance(unit, Converter | None) or way
        money_disagrees = not self._ties(cost, self._carrier(name), step) and np.prod(cost - going) <= 1e-9
        if own and marginal and is_compared and money_disagrees:
            reasons.append(Reason("weighted", {"cost": own.weighted, "marginal": marginal.weighted}))
        if isinstance(unit, Store):
            bounds += self._store_facts(unit, step)
        return UnitReasons(power_kw, own, (*reasons, *bounds))

    def _state(self, name: str, step: int) -> Reason:
        unit, power_kw = self._plant.units.get(name), float(self._schedule.power_kw[name][step])
        if not isinstance(unit, Converter):
            codes = ("resting", "discharging", "charging") if unit else ("idle", "buying", "selling")
            code = codes[int(np.sign(power_kw))]
        elif power_kw <= 0:
            code = "off"
        elif power_kw >= capacity_kw(unit, self._horizon)[step] - NEAR:
            code = "at_maximum"
        else:
            code = "at_minimum" if power_kw <= unit.min_kw + NEAR else "running"
        return Reason(code, {"kw": abs(power_kw)})

    def _costs(self, name: str, step: int, cost: Array, way: float) -> Iterator[Reason]:
        unit, carrier = self._plant.units.get(name), self._carrier(name)
        own, marginal = self._price(cost), self._price(self._marginals.carriers[carrier][step])
        source, power_kw = self._source(carrier, step), self._schedule.power_kw[name][step]
        if not (own and marginal):
            lacking = [carrier] if not marginal else []
            if isinstance(unit, Converter) and not own:
                lacking.append("heat" if unit.source == "fuel" else unit.source)
            yield from (Reason("scarce", {"carrier": each}) for each in lacking)
            if isinstance(unit, Store) and not own:
                yield Reason("stored_scarce")
            return
        figures = {"carrier": carrier, "cost": own.money, "marginal": marginal.money, "source": source}
        takes = power_kw < 0 or (power_kw == 0 and way == LESS)
        if isinstance(unit, Converter):
            yield from self._converter_costs(unit, step, figures, way)
        elif unit and power_kw and not way:
            yield Reason("store_takes_even" if takes else "store_gives_even", figures)
        elif unit and (power_kw or way):
            yield Reason("store_takes" if takes else "store_gives", figures)
        elif unit:
            yield Reason("store_waits", figures)
        elif source in (GRID, "export"):
            yield Reason("grid_balances", {"cost": marginal.money})
        else:
            yield Reason("grid_takes" if takes else "grid_gives", figures)

    def _converter_costs(self, unit: Converter, step: int, figures: dict[str, Any], way: float) -> Iterator[Reason]:
        is_free = not way and self._schedule.power_kw[unit.name][step] > 0
        heat_source = self._source("heat", step)
        if figures["source"] == unit.name:
            yield Reason("balances" if is_free else "next", figures)
        elif heat_source == unit.name and unit.heat_recovery and not self._schedule.power_kw[unit.name][step]:
            yield Reason(
                "next", {"carrier": "heat", "cost": round(float(self._marginals.carriers["heat"][step][0]), 4)}
            )
        elif unit.heat_recovery:
            yield Reason("cost_heat_vented" if self._ties(np.zeros(2), "heat", step) else "cost_after_heat", figures)
            if is_free and heat_source == unit.name:
                yield Reason("follows_heat")
        else:
            yield Reason("cost", figures)
            if is_free and unit.source != "fuel" and self._source(unit.source, step) is None:
                yield Reason("takes_the_rest", {"carrier": unit.source})

    def _limits(self, name: str, step: int, way: float) -> Iterator[Reason]:
        """What keeps a unit from going the way that its cost would take it."""
        unit, power_kw = self._plant.units.get(name), self._schedule.power_kw[name][step]
        end_kw = abs(float(power_range_kw(self._plant, self._horizon, name)[way == MORE][step]))
        for key in dict.fromkeys(stop.key for stop in self._causes.own(name, step, way)):
            section, _, setting = key.rpartition(".")
            if section in ("rules", "reserve"):
                yield Reason(section, {"key": key})
            elif key == "limited":
                yield self._present_limit(name, step, way, end_kw)
            elif not isinstance(unit, Converter):
                if not setting.endswith("_soc"):
                    yield Reason(setting, {"key": key, "kw": end_kw})
            elif setting == "max_kw":
                yield Reason("derated" if end_kw < unit.max_kw else setting, {"key": key, "kw": end_kw})
            elif setting == "min_kw":
                yield Reason("stays_on" if power_kw else "stays_off", {"key": key, "kw": unit.min_kw})
                if unit.start_cost:
                    yield Reason("start_cost", {"amount": unit.start_cost})
            else:
                yield Reason(setting, {"key": key, "amount": getattr(unit, setting)})
        if name == GRID and way == MORE:
            yield from self._contract(step)
        is_kept_on = self._plant.switches(name) and way == LESS and power_kw > 0
        if is_kept_on and (reserve := self._causes.reserve_needing(name, step)):
            yield Reason("on_for_reserve", {"key": reserve})

    def _present_limit(self, name: str, step: int, way: float, end_kw: float) -> Reason:
        unit, limit_kw = self._plant.units[name], float(self._horizon.limit_kw(name)[1][step])
        if isinstance(unit, Converter) and 0 < limit_kw < unit.min_kw:
            return Reason("limited_under_minimum", {"kw": limit_kw, "key": f"{name}.min_kw"})
        return Reason("limited" if way == MORE else "limited_charge", {"kw": end_kw})

    def _contract(self, step: int) -> Iterator[Reason]:
        grid_kw = self._schedule.power_kw[GRID]
        charge = min(self._horizon.demand_charges, key=lambda each: each.free_kw[step], default=None)
        if charge and (over_kw := grid_kw - charge.free_kw)[step] >= over_kw.max(initial=0.0) - NEAR:
            code = "contract_passed" if over_kw[step] > NEAR else "contract"
            yield Reason(code, {"kw": float(charge.free_kw[step]), "amount": charge.price_per_kw})

    def _store_facts(self, store: Store, step: int) -> Iterator[Reason]:
        power_kw, level_kwh = self._schedule.power_kw[store.name], self._schedule.level_kwh[store.name]
        if self._is_empty(store, step):
            yield Reason("min_soc", {"key": f"{store.name}.min_soc"})
            return
        if level_kwh[step] >= store.max_soc * store.capacity_kwh - NEAR:
            yield Reason("max_soc", {"key": f"{store.name}.max_soc"})
        if power_kw[step] <= 0 and (later := np.flatnonzero(power_kw[step:] > NEAR)).size:
            used = step + int(later[0])
            worth = self._price(self._marginals.carriers[store.carrier][used])
            yield (
                Reason("kept_for", {"step": used, "marginal": worth.money})
                if worth
                else Reason("needed", {"step": used})
            )
        elif (power_kw[step + 1 :] <= NEAR).all() and abs(level_kwh[-1] - store.final_soc * store.capacity_kwh) <= NEAR:
            yield Reason("final_soc", {"key": f"{store.name}.final_soc", "percent": 100 * store.final_soc})

    def _is_empty(self, store: Store, step: int) -> bool:
        return bool(self._schedule.level_kwh[store.name][step] <= store.min_soc * store.capacity_kwh + NEAR)

    def _find_source(self, carrier: Carrier, step: int) -> str | None:
        schedule, plant = self._schedule, self._plant
        spilt = {"electricity": ("curtailed", schedule.curtailed_kw), "heat": ("vented", schedule.vented_kw)}
        if carrier in spilt and spilt[carrier][1][step] > NEAR and self._ties(np.zeros(2), carrier, step):
            return spilt[carrier][0]
        names = [GRID] * (carrier == "electricity" and plant.grid is not None)
        # A converter that runs on a surplus has no more to give.
        names += [u.name for u in plant.balancing_order(carrier) if u.source == "fuel" or self._source(u.source, step)]
        names += [store.name for store in plant.stores if store.carrier == carrier]
        if carrier == "heat":
            generators = (unit.name for unit in plant.converters if unit.heat_recovery)
            names += [name for name in generators if name != self._source("electricity", step)]
        for name in names:
            is_stopped = self._causes.own(name, step, MORE) or (name == GRID and any(self._contract(step)))
            if not is_stopped and self._ties(self._margin(name, step).more, self._carrier(name), step):
                return "export" if name == GRID and schedule.power_kw[GRID][step] < 0 else name
        return None

    def _margin(self, name: str, step: int) -> Margin:
        unit, power_kw = self._plant.units.get(name), float(self._schedule.power_kw[name][step])
        if isinstance(unit, Converter):
            if power_kw > 0:
                top_kw = min(power_kw + NEAR, unit.max_kw)
                more = self._running_cost(unit, step, top_kw - NEAR / 2, top_kw)
                return Margin(more, self._running_cost(unit, step, max(power_kw - NEAR, 0.0), power_kw))
            # A unit that must be started is given the benefit of its full load.
            return Margin(self._running_cost(unit, step, 0.0, max(unit.max_kw * unit.switches, NEAR)), None)
        if unit:
            stored = self._marginals.stores[name][step]
            giving, taking = stored / unit.discharge_efficiency, stored * unit.charge_efficiency
        else:
            grid, sell = self._plant.grid, self._horizon.sell_price[step]
            assert grid is not None
            giving = self._counted(self._horizon.buy_price[step], grid.co2_kg_per_kwh, 1 / grid.efficiency)
            taking = np.array([sell, sell - self._tradeoff.useful * (sell >= 0)])
            if not (grid.max_export_kw or power_kw):
                return Margin(giving, None)
        return Margin(taking if power_kw < 0 else giving, giving if power_kw > 0 else taking)

    def _running_cost(self, unit: Converter, step: int, from_kw: float, to_kw: float) -> Array:
        """Of a kWh between two outputs: what goes in and upkeep, less what the recovered heat is worth."""
        scale = np.broadcast_to(input_scale(unit, self._horizon), self._horizon.steps)[step]
        taken = np.diff(input_kw(unit, np.array([from_kw, to_kw]), scale)).item() / (to_kw - from_kw)
        prices, plant = self._marginals.carriers, self._plant
        if unit.source != "fuel":
            paid = prices[unit.source][step]
        else:
            paid = self._counted(plant.fuel_price, plant.fuel_co2_kg, 1.0)
        return np.asarray(taken * paid + unit.om_per_kwh - (taken - 1) * unit.heat_recovery * prices["heat"][step])

    def _pull(self, name: str, step: int, margin: Margin, share: float) -> float:
        """The way in which the costs would move a unit, or zero."""
        marginal = self._marginals.carriers[self._carrier(name)][step][WEIGHTED]
        slack = share * max(abs(marginal), 0.1 * self._tradeoff.per_kwh)
        if margin.more[WEIGHTED] < marginal - slack:
            return MORE
        return LESS if margin.less is not None and margin.less[WEIGHTED] > marginal + slack else 0.0

    def _ties(self, cost: Array, carrier: Carrier, step: int) -> bool:
        marginal = self._marginals.carriers[carrier][step][WEIGHTED]
        is_near = abs(cost[WEIGHTED] - marginal) <= SAME * max(abs(marginal), 0.1 * self._tradeoff.per_kwh)
        return bool(is_near and abs(marginal) < self._marginals.scarce)

    def _counted(self, money: float, co2_kg: float, primary_kwh: float) -> Array:
        return np.array([money, money + self._tradeoff.co2 * co2_kg + self._tradeoff.primary * primary_kwh])

    def _price(self, pair: Array) -> Price | None:
        return Price(*(pair.round(4) + 0.0).tolist()) if abs(pair[WEIGHTED]) < self._marginals.scarce else None

    def _carrier(self, name: str) -> Carrier:
        return self._plant.units[name].carrier if name != GRID else "electricity"
