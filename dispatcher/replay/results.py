"""One configuration's days, counted and compared. Money and CO2 are the solver's own count."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.tariff import build_billing
from dispatcher.planning.accounts import ROUNDING_KW, Account, Pair, alike, best_rival, share
from dispatcher.planning.baselines import BASELINES
from dispatcher.planning.terminal_value import StoreValues
from dispatcher.records.conversions import to_schedule
from dispatcher.records.plan import Quality
from dispatcher.records.text import as_unicode
from dispatcher.replay.advice import advise
from dispatcher.replay.as_run import AS_RUN, AsRun, as_run
from dispatcher.replay.bill import Bill
from dispatcher.replay.days import DayInputs, Outcome, SettledDay
from dispatcher.replay.differences import differences
from dispatcher.replay.hindsight import Past, Regrets, Verdict, judge, regrets
from dispatcher.replay.savings import saving
from dispatcher.replay.strategies import DISPATCHER, HINDSIGHT
from dispatcher.replay.summary import (
    ConfigSummary,
    ContractAdvice,
    ForecastError,
    PeriodSummary,
    RealtimeCounts,
    SecondSummary,
    StrategyTotals,
    Totals,
    UnitTotals,
    WarningCount,
)
from dispatcher.replay.workers import Workers
from forecasts.seconds import HOUR_S
from forecasts.tariffs.billing import Charges
from forecasts.tariffs.demand import Peaks, highest_quarter_kw
from solver.hindsight import Operation
from solver.plant import GRID, Array, Carrier, Horizon, Plant, Reserve, Rules, Schedule, State
from solver.plant.objectives import Ledger
from solver.plant.units import LOAD_NAMES
from solver.solution import Engine
from solver.topsis import Weights


@dataclass(frozen=True, eq=False)
class ReplayedDay:
    """One date, as each strategy settled it. Of the dispatcher's plan only what the reports need is kept.

    starts: of its hours.
    warnings: the plan's, and what had to be assumed about the actuals; the first message of each code.
    """

    date: dt.date
    starts: tuple[dt.datetime, ...]
    settled: dict[str, SettledDay]
    forecast: dict[str, Array]
    planned: Schedule
    planned_cost: float
    quality: Quality
    warnings: dict[str, str]
    accounts: dict[str, Account] = field(default_factory=dict)

    @property
    def month(self) -> str:
        return f"{self.date:%Y-%m}"

    def grid_kw(self, strategy: str) -> Array:
        """NaN if the strategy lacks this day."""
        if strategy not in self.settled:
            return np.full(self.settled[DISPATCHER].actuals.steps, np.nan)
        return self.settled[strategy].schedule.power_kw[GRID]


@dataclass(eq=False)
class Results:
    """The days of one configuration, which `name` names to the reader.

    `add` them all, and `look_back`, before asking for figures.
    """

    name: str
    config: Config
    engine: Engine
    days: list[ReplayedDay] = field(default_factory=list)
    _edges: list[Array] = field(default_factory=list)
    _co2_prices: list[float] = field(default_factory=list)
    _replans: Counter[str] = field(default_factory=Counter)
    _fallbacks: Counter[str] = field(default_factory=Counter)
    _peaks: dict[str, Peaks] = field(default_factory=dict)
    _regrets: dict[str, Regrets] = field(default_factory=dict)
    _as_run: AsRun = field(default_factory=AsRun)
    _verdict: Verdict = field(init=False)
    _advice: ContractAdvice | None = None

    @cached_property
    def plant(self) -> Plant:
        return build_plant(self.config)

    def add(self, inputs: DayInputs, outcomes: Mapping[str, Outcome]) -> None:
        ours = outcomes[DISPATCHER]
        plan, shared = ours.plan, ours.settled.actuals  # one copy of the loads is enough
        settled = {
            name: replace(each.settled, actuals=replace(shared, start=each.settled.actuals.start))
            for name, each in outcomes.items()
        }
        assert plan is not None
        keys = forecast_series(ours.settled.actuals)
        forecast = {key: np.array([getattr(step, key) for step in plan.steps]) for key in keys}
        notes = [(note.code, note.message) for note in plan.warnings]
        notes += [(note.code, note.message) for note in inputs.actuals.notes]
        starts, planned = tuple(step.start for step in plan.steps), to_schedule(self.plant, plan.steps)
        cost, warnings = plan.objectives.cost, dict(reversed(notes))
        self.days.append(ReplayedDay(plan.date, starts, settled, forecast, planned, cost, plan.quality, warnings))
        self._edges.append(inputs.edges)
        self._co2_prices.append(ours.co2_price)
        self._replans += ours.replans
        self._fallbacks += ours.fallbacks

    def add_as_run(self, meters: pd.DataFrame, notes: Sequence[str]) -> None:
        """After the last day. Those that the `meters` cover get one more strategy."""
        found = as_run(self.plant, meters, {day.starts[0]: day.settled[DISPATCHER] for day in self.days})
        self._as_run = replace(found, notes=(*found.notes, *notes))
        for day in self.days:
            if day.date in found.days:
                day.settled[AS_RUN] = found.days[day.date]

    def look_back(self, workers: Workers, reading_delay_s: float) -> None:
        """Count the days, and judge them in hindsight. Those that ignore the rules have a judge who does too."""
        for name in self._strategies:
            self._count(name)
        whole = [name for name in self._strategies if all(name in day.settled for day in self.days)]
        sums = {name: Account.total(_column(self.days, name)) for name in whole}
        totals = {name: np.array([each.total_cost, each.net_co2_kg]) for name, each in sums.items()}
        past, unruled = self._past(), replace(self.plant, rules=Rules(), reserve=Reserve())
        apart: Future[dict[str, Regrets]] | None = None
        if unruled != self.plant:
            free = {name: totals.pop(name) for name in (*BASELINES, AS_RUN) if name in totals}
            apart = workers.submit(1, regrets, replace(past, plant=unruled), free)
        verdict = workers.submit(0, judge, past, totals)
        if past.bill:
            highest_kw = max(each.peak_kw for each in sums.values())
            errors = [_missed_kw(day) for day in self.days], self._unseen_kw(past, reading_delay_s)
            lane = int(past.bill.step_s == HOUR_S)  # with shorter steps, two months' LPs at once take too much memory
            self._advice = workers.submit(lane, advise, past, *errors, sums[DISPATCHER].total_cost, highest_kw).result()
        self._verdict = verdict.result()
        self._add_hindsight(self._verdict.operation)
        self._regrets = self._verdict.regrets | (apart.result() if apart else {}) | {HINDSIGHT: Regrets(0, 0)}

    def summary(self) -> ConfigSummary:
        whole, qualities = self._period(self.days, self._regrets), Counter(day.quality for day in self.days)
        counts = RealtimeCounts(replans=self._replans, fallbacks=self._fallbacks)
        best = best_rival({name: self._pairs(self.days, name) for name in BASELINES}, self._weights)
        price_per_t = self._weights.co2_price_per_t
        return ConfigSummary(
            **dict(whole),
            config=self.name,
            currency=self.config.site.currency,
            engine=self.engine,
            months={month: self._period(list(days), {}) for month, days in groupby(self.days, lambda day: day.month)},
            units={
                unit: {name: _unit_totals(self.days, name, unit) for name in self._strategies if name != AS_RUN}
                for unit in self.plant.units
            },
            plan_quality={name: qualities[name] for name in ("normal", "degraded", "shortfall")},
            warnings=_warnings(self.days),
            best_baseline=best,
            headline=AS_RUN if alike(self._pairs(self.days, AS_RUN)) else best,
            as_run_fuel=self._as_run.fuel,
            as_run_notes=tuple(map(as_unicode, self._as_run.notes)),
            co2_price_per_t=1000 * float(np.median(self._co2_prices)) if price_per_t is None else price_per_t,
            co2_price_is_implied=price_per_t is None,
            realtime=counts if self.config.realtime.enabled else None,
            front=self._verdict.front,
            contract_advice=self._advice,
        )

    def summary_beside(self, first: "Results") -> SecondSummary:
        ours, theirs = (_column(each.days, DISPATCHER) for each in (self, first))
        compared = {day.date for day, own, other in zip(self.days, ours, theirs, strict=True) if own.serves_like(other)}
        days = zip(*(each._billed_on(compared, each.days, DISPATCHER) for each in (self, first)), strict=True)
        return SecondSummary(
            **dict(self.summary()),
            differences=differences(first.config, self.config),
            saving=saving(list(days), first._weights),
        )

    @property
    def _strategies(self) -> list[str]:
        return list(dict.fromkeys(name for day in self.days for name in day.settled))

    @cached_property
    def _weights(self) -> Weights:
        return self.config.objective.weights

    @cached_property
    def _values(self) -> StoreValues:
        """One price for the whole replay, so that the days' storage costs add up to that of the whole."""
        prices = np.concatenate([day.settled[DISPATCHER].actuals.buy_price for day in self.days])
        return StoreValues.at(self.plant, float(prices.mean()))

    @cached_property
    def _bill(self) -> Bill | None:
        billing, starts = build_billing(self.config), np.concatenate([edges[:-1] for edges in self._edges])
        dates, step_s = [day.date for day in self.days], self.days[0].settled[DISPATCHER].step_s
        return Bill(billing, dates, starts, step_s) if billing and self.plant.grid else None

    def _count(self, strategy: str) -> None:
        self._peaks[strategy], charges = self._daily_charges(strategy, {day.date for day in self.days})
        plant = replace(self.plant, rules=Rules()) if strategy == AS_RUN else self.plant  # its units are not known
        for day in (day for day in self.days if strategy in day.settled):
            settled = day.settled[strategy]
            actuals, schedule = settled.actuals, settled.schedule
            day.accounts[strategy] = (
                Account.of(plant, actuals, schedule, settled.counted)
                .closed(self._values.used(actuals.start, schedule))
                .charged(*charges[day.month])
                ._replace(peak_kw=highest_quarter_kw(schedule.power_kw[GRID].tolist(), settled.step_s))
            )

    def _daily_charges(self, strategy: str, dates: Set[dt.date]) -> tuple[Peaks, dict[str, Charges]]:
        """The peaks on `dates`, and by month a day's charges: the month's, shared evenly among its days."""
        days = Counter(day.month for day in self.days)
        if not self._bill:
            return {}, dict.fromkeys(days, Charges(0.0, 0.0))
        grid_kw = [np.where(day.date in dates, day.grid_kw(strategy), np.nan) for day in self.days]
        peaks = self._bill.peaks(np.concatenate(grid_kw))
        charges = self._bill.charges(peaks).items()
        return peaks, {month: Charges(basic / days[month], excess / days[month]) for month, (basic, excess) in charges}

    def _billed_on(self, dates: Set[dt.date], days: Sequence[ReplayedDay], strategy: str) -> list[Account]:
        """The accounts of `days`, which are whole months of the replay, charged for the peaks on `dates` alone."""
        if len(dates) in (0, len(days)):
            return _column(days, strategy)
        _, charges = self._daily_charges(strategy, dates)
        return [day.accounts[strategy].charged(*charges[day.month]) for day in days if strategy in day.accounts]

    def _pairs(self, days: Sequence[ReplayedDay], rival: str) -> list[Pair]:
        """A day that a saving does not count sets no peak in it, on either side."""
        shared = [day for day in days if rival in day.accounts]
        compared = {day.date for day in shared if day.accounts[DISPATCHER].serves_like(day.accounts[rival])}
        ours, theirs = (self._billed_on(compared, days, name) for name in (DISPATCHER, rival))
        return list(zip(compress(ours, (rival in day.accounts for day in days)), theirs, strict=True))

    def _past(self) -> Past:
        ours = [day.settled[DISPATCHER] for day in self.days]
        final_kwh = {name: float(kwh[-1]) for name, kwh in ours[-1].schedule.level_kwh.items()}
        used = np.array(self._values.used(ours[0].actuals.start, ours[-1].schedule))
        days, months = [each.actuals for each in ours], [day.month for day in self.days]
        priced = self._weights.co2_price_per_t is not None
        co2_price = self._weights.co2_price_per_kg if priced else float(np.median(self._co2_prices))
        return Past(self.plant, days, months, final_kwh, used, co2_price, priced, self._bill)

    def _unseen_kw(self, past: Past, delay_s: float) -> Array:
        """What the grid gave beyond the plan. With real time, the rise of the net load since its last reading."""
        step_s = self.days[0].settled[DISPATCHER].step_s
        if not self.config.realtime.enabled:
            planned_kw = np.concatenate([day.planned.power_kw[GRID] for day in self.days]).repeat(HOUR_S // step_s)
            return np.asarray(np.concatenate([day.grid_kw(DISPATCHER) for day in self.days]) - planned_kw)
        net_kw = np.concatenate([day.load_kw["electricity"] - day.renewables_kw for day in past.days])
        return np.asarray(net_kw - net_kw[np.maximum(np.arange(len(net_kw)) - math.ceil(delay_s / step_s), 0)])

    def _add_hindsight(self, operation: Operation) -> None:
        state, first = self.days[0].settled[DISPATCHER].actuals.start, 0
        for day in self.days:
            actuals = replace(day.settled[DISPATCHER].actuals, start=state)
            own = itemgetter(slice(first, first := first + actuals.steps))
            schedule, counted = operation.schedule.mapped(own), Ledger(*map(own, vars(operation.counted).values()))
            day.settled[HINDSIGHT] = SettledDay(actuals, schedule, counted)
            state = State({name: float(kwh[-1]) for name, kwh in schedule.level_kwh.items()})
        self._count(HINDSIGHT)

    def _period(self, days: Sequence[ReplayedDay], regrets: Mapping[str, Regrets]) -> PeriodSummary:
        columns, strategies = {name: _column(days, name) for name in self._strategies}, {}
        for name, column in columns.items():
            months = [self._peaks[name].get(month, {}) for month in dict.fromkeys(day.month for day in days)]
            peaks_kw = {period: max(each.get(period, 0.0) for each in months) for month in months for period in month}
            totals = dict(Totals.model_validate(Account.total(column), from_attributes=True))
            regret, cost_regret = regrets.get(name, Regrets())
            strategies[name] = StrategyTotals(
                **totals, days=len(column), peaks_kw=peaks_kw, regret=regret, cost_regret=cost_regret
            )
        actuals = [forecast_series(day.settled[DISPATCHER].hourly().actuals) for day in days]
        return PeriodSummary(
            days=len(days),
            strategies=strategies,
            savings={
                name: saving(self._pairs(days, name), self._weights, len(days) - len(column))
                for name, column in columns.items()
                if name != DISPATCHER
            },
            forecast_errors={name: _forecast_error(days, actuals, name) for name in days[0].forecast},
        )


def forecast_series(horizon: Horizon) -> dict[str, Array]:
    """What a forecast foretells, under the keys of a plan's step."""
    loads = {f"{LOAD_NAMES[carrier]}_load_kw": load_kw for carrier, load_kw in horizon.load_kw.items()}
    return loads | {"pv_kw": horizon.pv_kw, "wind_kw": horizon.wind_kw}


def _missed_kw(day: ReplayedDay) -> dict[Carrier, Array]:
    """By how much the forecast missed each load in each step's hour, either way. Electricity is net of PV and wind."""
    ours = day.settled[DISPATCHER]
    errors = {key: day.forecast[key] - kw for key, kw in forecast_series(ours.hourly().actuals).items()}
    errors["electric_load_kw"] -= errors["pv_kw"] + errors["wind_kw"]
    steps = ours.actuals.steps // len(day.starts)
    return {carrier: np.abs(errors[f"{name}_load_kw"]).repeat(steps) for carrier, name in LOAD_NAMES.items()}


def _unit_totals(days: Sequence[ReplayedDay], strategy: str, unit: str) -> UnitTotals:
    power_kw = np.concatenate([day.settled[strategy].schedule.power_kw[unit] for day in days])
    hours = np.concatenate([day.settled[strategy].actuals.hours for day in days])
    on = power_kw > ROUNDING_KW
    return UnitTotals(output_kwh=(on * power_kw) @ hours, hours=on @ hours, starts=int((on[1:] & ~on[:-1]).sum()))


def _column(days: Sequence[ReplayedDay], strategy: str) -> list[Account]:
    return [day.accounts[strategy] for day in days if strategy in day.accounts]


def _forecast_error(days: Sequence[ReplayedDay], actuals: Sequence[Mapping[str, Array]], series: str) -> ForecastError:
    actual = np.concatenate([each[series] for each in actuals])
    error = np.concatenate([day.forecast[series] for day in days]) - actual
    mean_kw, absolute_kw = float(actual.mean()), float(np.abs(error).mean())
    return ForecastError(
        mean_kw=mean_kw,
        bias_kw=float(error.mean()),
        mean_absolute_error_kw=absolute_kw,
        relative_error=share(absolute_kw, mean_kw),
    )


def _warnings(days: Sequence[ReplayedDay]) -> tuple[WarningCount, ...]:
    first_day = {code: day for day in reversed(days) for code in day.warnings}
    counts = Counter(code for day in days for code in day.warnings)
    return tuple(
        WarningCount(
            code=code, days=count, first_date=first_day[code].date, first_message=first_day[code].warnings[code]
        )
        for code, count in counts.most_common()
    )
