"""The ways to run the plant without a plan: the timer, and three simple rules that follow a load.

They use PV and wind first, and load like units in merit order. They keep to physical limits, but not to the operating
rules, the reserve or the end-of-day levels. Under the three rules, stores take what would be vented or curtailed, give
it back once there is load, and are kept at `min_soc`. A cold store also charges in the cheapest hours and waits for the
peak hours.
"""

from dataclasses import dataclass, replace

import numpy as np

from dispatcher.planning.merit_order import Controller, Loading, Rule, Span
from dispatcher.planning.timer import Timer
from solver.plant import Carrier, Horizon, Plant, State
from solver.plant.balancing import Conditions
from solver.plant.simulator import Orders


@dataclass(frozen=True)
class SimpleRule(Rule):
    """`follows` is the carrier whose load the generators follow. Without `cogenerates`, none of them runs."""

    follows: Carrier
    cogenerates: bool = True

    def usable(self, plant: Plant, horizon: Horizon) -> Horizon:
        if self.cogenerates:
            return horizon
        unused = [unit.name for unit in plant.converters if unit.carrier == "electricity" or unit.source == "heat"]
        return replace(horizon, outages={**horizon.outages, **dict.fromkeys(unused, np.ones(horizon.steps, bool))})

    def controller(self, plant: Plant, readings: Horizon) -> Controller:
        conditions, prices = Conditions.of(plant, readings), readings.buy_price
        lowest, highest = prices.min(), prices.max()
        cold = [store for store in plant.stores if store.carrier == "cooling"]
        kept = min((store.charge_efficiency * store.discharge_efficiency for store in cold), default=0.0)

        def orders(step: int, state: State) -> Orders:
            price = float(prices[step])
            loading = Loading(plant, conditions.at(step), state, price)
            for store in cold if lowest < highest * kept and not loading.islanded else ():
                low_kw, high_kw, idle_kw = loading.ranges[store.name]
                timed_kw = low_kw if price == lowest else idle_kw, high_kw if price == highest else idle_kw
                loading.timed[store.name] = Span(*timed_kw, idle_kw)
            return loading.orders(loading.following(self.follows))

        return orders


timer = Timer()
# The generators make the power that the site lacks. Their heat serves the heat load, then absorption cooling.
follow_electric_load = SimpleRule("electricity")
# The generators make the heat for heating and absorption cooling, as far as the grid can balance their power.
follow_thermal_load = SimpleRule("heat")
# No generator and no absorption chiller runs. What the site cannot make without them goes unserved.
separate_production = SimpleRule("electricity", cogenerates=False)

BASELINES: dict[str, Rule] = {
    "timer": timer,
    "follow_electric_load": follow_electric_load,
    "follow_thermal_load": follow_thermal_load,
    "separate_production": separate_production,
}
