"""The dispatcher with real time on: the daemon's own state and step, and the re-plans that it asks for."""

import datetime as dt
import math
from collections import Counter

from dispatcher.config import Config
from dispatcher.planning.problem import plan_tradeoff
from dispatcher.planning.realtime import Decision, RealTime
from dispatcher.records.stored import StoredPlan
from dispatcher.replay.days import DayInputs, Outcome, SettledDay
from dispatcher.replay.meters import as_a_step_begins, metered, readings
from dispatcher.replay.strategies import Planner, orders_of
from forecasts.seconds import HOUR_S
from solver.plant import GRID, Horizon, Schedule
from solver.plant.simulator import Simulator
from solver.solution import Engine


class ClosedLoop(Planner):
    """It decides at each step of the data, or as often as `realtime.interval_s` says if that is longer."""

    def __init__(self, config: Config, delay_s: float, engine: Engine, step_s: int) -> None:
        super().__init__(config, delay_s, engine)
        self._realtime = RealTime(config, math.ceil(config.realtime.interval_s / step_s) * step_s)
        self._last_kw: dict[str, float] = {}

    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome:
        config, plant, meters, tomorrow = self._config, self._plant, self._meters, inputs.tomorrow
        first = today = self._todays_plan(inputs.today)
        simulator, state, done = Simulator(plant, actuals), actuals.start, []
        series = {key: values.tolist() for key, values in metered(actuals).items()}
        replans, fallbacks = Counter[str](), Counter[str]()
        for step, at in enumerate(inputs.edges[:-1].tolist()):
            now, loads = dt.datetime.fromtimestamp(at, config.zone), {key: kw[step] for key, kw in series.items()}
            sent, power_kw = meters.site.sent_at(at), {name: unit.power_kw for name, unit in state.converters.items()}
            power_kw = as_a_step_begins(config, loads, self._last_kw, sent.balancing) if sent else power_kw
            meters.report(at, list(readings(plant, now, loads, state, power_kw)))
            meters.read(now)
            if tomorrow and not self._tomorrow and at >= tomorrow.known_at.timestamp():
                self._plan_tomorrow(tomorrow, today, now)
            if not (step * inputs.step_s % self._realtime.interval_s and step * inputs.step_s % HOUR_S):
                decision = self._decide(today, now)
                if decision.replan:
                    replans[decision.replan.code] += 1
                    today = self._driver(today, now).plan_again(today, decision.replan, self._next_revision(now))
                    if tomorrow and self._tomorrow:
                        self._plan_tomorrow(tomorrow, today, now)
                    decision = self._decide(today, now)
                fallbacks.update([decision.fallback] if decision.fallback else [])
                orders = orders_of(
                    plant, [decision.step.ordering(decision.order_kw) if decision.order_kw else decision.step]
                )
            done.append(simulator.step(step, state, orders))
            state, self._last_kw = (
                simulator.after(step, state, done[-1]),
                {n: kw.item() for n, kw in done[-1].power_kw.items()},
            )
            meters.bought(at, at + inputs.step_s, self._last_kw[GRID])
        settled = SettledDay.of(plant, actuals, Schedule.joined(done))
        return Outcome(settled, first.plan, plan_tradeoff(first).co2, replans, fallbacks)

    def _decide(self, today: StoredPlan, now: dt.datetime) -> Decision:
        meters, plans = self._meters, [today, self._tomorrow] if self._tomorrow else [today]
        decision = self._realtime.decide(meters.site, plans, now)
        sent = decision.sent(self._config, now, live=True)
        meters.site = meters.site.after_setpoints(self._config, sent, decision.start, decision.day)
        return decision
