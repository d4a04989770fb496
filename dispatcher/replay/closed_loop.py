"""The dispatcher with real time on: the daemon's own step, and the re-plans that it asks for."""

import datetime as dt
import math
from collections import Counter

from dispatcher.config import Config
from dispatcher.planning.estimation import Measured
from dispatcher.planning.problem import plan_tradeoff
from dispatcher.planning.realtime import Decision, Memory, Readings, RealTime
from dispatcher.records.stored import StoredPlan
from dispatcher.replay.days import HOUR_S, DayInputs, Outcome, SettledDay
from dispatcher.replay.meters import Seen
from dispatcher.replay.strategies import Planner, orders_of
from solver.plant import GRID, Horizon, Schedule
from solver.plant.simulator import Simulator
from solver.solution import Engine


class ClosedLoop(Planner):
    """It decides at each step of the data, or as often as `realtime.interval_s` says if that is longer."""

    def __init__(self, config: Config, delay_s: float, engine: Engine, step_s: int) -> None:
        super().__init__(config, delay_s, engine)
        self._interval_s = math.ceil(config.realtime.interval_s / step_s) * step_s
        self._realtime = RealTime(config, self._interval_s)
        self._memory: Memory | None = None

    def _settle(self, inputs: DayInputs, actuals: Horizon) -> Outcome:
        plant, tomorrow = self._plant, inputs.tomorrow
        first = today = self._todays_plan(inputs.today)
        simulator, state, done = Simulator(plant, actuals), actuals.start, []
        replans, fallbacks = Counter[str](), Counter[str]()
        for step, at in enumerate(inputs.edges[:-1].tolist()):
            now, seen = dt.datetime.fromtimestamp(at, self._config.zone), self._meters.read(step, state)
            if tomorrow and not self._tomorrow and at >= tomorrow.known_at.timestamp():
                self._plan_tomorrow(tomorrow, today, seen, now)
            if not (step * inputs.step_s % self._interval_s and step * inputs.step_s % HOUR_S):
                decision = self._decide(today, seen, now)
                if decision.replan:
                    replans[decision.replan.notes[0].code] += 1
                    today = self._plan(decision.replan, now)
                    if tomorrow and self._tomorrow:
                        self._plan_tomorrow(tomorrow, today, seen, now)
                    decision = self._decide(today, seen, now)
                fallbacks.update([decision.fallback] if decision.fallback else [])
                orders = orders_of(plant, [decision.step])
            done.append(simulator.step(step, state, orders))
            state = simulator.after(step, state, done[-1])
            self._meters.bought(done[-1].power_kw[GRID].item())
        settled = SettledDay.of(plant, actuals, Schedule.joined(done))
        return Outcome(settled, first.plan, plan_tradeoff(first).co2, replans, fallbacks)

    def _decide(self, today: StoredPlan, seen: Seen | None, now: dt.datetime) -> Decision:
        plans = [today, self._tomorrow] if self._tomorrow else [today]
        decision = self._realtime.decide(self._memory, plans, self._readings(seen) if seen else Readings(), now)
        self._memory = decision.memory
        return decision

    def _readings(self, seen: Seen) -> Readings:
        at, state = seen.at, seen.state
        return Readings(
            {key: Measured(at, value) for key, value in seen.loads.items()},
            {name: Measured(at, unit.power_kw) for name, unit in state.converters.items()},
            {s.name: Measured(at, state.level_kwh[s.name] / s.capacity_kwh) for s in self._plant.stores},
            seen.demand,
        )
