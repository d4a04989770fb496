"""Which sentences a replay's figures call for. The texts are in `words/replay.*.toml`."""

import datetime as dt
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from dispatcher.config import Config
from dispatcher.replay.as_run import AS_RUN
from dispatcher.replay.recorded import RecordedData
from dispatcher.replay.request import ForecastMode
from dispatcher.replay.strategies import DISPATCHER, HINDSIGHT, PERFECT_FORESIGHT
from dispatcher.replay.summary import ConfigSummary, ContractChoice, Saving, Summary
from dispatcher.words import Language, Texts, number

TIMER = "timer"
CAPACITIES = ("regular_kw", "half_peak_kw", "non_summer_kw", "saturday_kw", "off_peak_kw")
YEAR_DAYS = 365


def percent(share: float | None, decimals: int = 1, sign: str = "") -> str:
    return number(None) if share is None else f"{number(share * 100, decimals, sign)} %"


@dataclass(frozen=True)
class Findings:
    """What there is to say of one configuration. Every result is plain text."""

    summary: ConfigSummary
    language: Language = "en"

    @cached_property
    def texts(self) -> Texts:
        code = self.summary.currency
        return Texts(self.language, currency=Texts(self.language).get(f"currency.{code}", code))

    def say(self, key: str, /, **values: object) -> str:
        return self.texts(f"replay.{key}", **values)

    def strategy(self, name: str) -> str:
        """With its days, if its totals cover fewer than the others'."""
        label, totals = self.say(f"strategy.{name}"), self.summary.strategies.get(name)
        return f"{label} ({self.days(totals.days)})" if totals and totals.days < self.summary.days else label

    def days(self, count: int) -> str:
        return self.say("day" if count == 1 else "days", count=number(count, 0))

    def span(self, first: dt.date, last: dt.date) -> str:
        return str(first) if first == last else self.say("span", first=first, last=last)

    def money(self, amount: float, sign: str = "") -> str:
        return self.say("money", amount=number(amount, 0, sign))

    def mass(self, kg: float) -> str:
        return (
            self.say("kg", amount=number(kg, 0)) if abs(kg) < 10_000 else self.say("tonnes", amount=number(kg / 1000))
        )

    @property
    def rivals(self) -> list[str]:
        """The headline's strategy, and the timer if that is another. Both can be compared with the dispatcher."""
        savings = self.summary.savings
        names = dict.fromkeys([self.summary.headline, TIMER])
        return [name for name in names if name in savings and savings[name].days_compared]

    def conclusion(self) -> str:
        """What the dispatcher saves against its rivals, and how much is left to gain."""
        said = [self.against(name) for name in self.rivals] or [self.say("conclusion.none")]
        if self._beaten_by:
            said.append(self.say("conclusion.beaten", name=self.strategy(self._beaten_by)))
        if (best := self.summary.best_baseline) and self.summary.strategies[best].beyond_rules_kwh:
            said.append(self.say("conclusion.beyond_rules", name=self.strategy(best)))
        return self._joined(*said, self.left_to_gain())

    def against(self, name: str) -> str:
        saving = self.summary.savings[name]
        kind = AS_RUN if name == AS_RUN else "simple" if name == self.summary.headline else TIMER
        cost, kg = saving.cost or 0.0, saving.co2_kg or 0.0
        span = "span_metered" if saving.days_unmetered else "span" if saving.days_not_compared else None
        if span is None and self.summary.savings[self.rivals[0]].days_compared < saving.days_compared:
            span = "span_all"
        dearer, dirtier = ("more" if amount < 0 else "less" for amount in (cost, kg))
        return self.say(
            "conclusion.against",
            rival=self.say(f"conclusion.{kind}", name=self.strategy(name)),
            cost=self.say(f"conclusion.cost_{dearer}", change=self._change(self.money(abs(cost)), saving.cost_share)),
            co2=self.say(f"conclusion.co2_{dirtier}", change=self._change(self.mass(abs(kg)), saving.co2_share)),
            span=self.say(f"conclusion.{span}", days=self.days(saving.days_compared)) if span else "",
        )

    def not_compared(self, saving: Saving, other: str) -> str:
        """Why a saving leaves out some days, or all. `other` names what the dispatcher is set against."""
        key = f"conclusion.not_compared_{'more' if saving.extra_unserved_kwh > 0 else 'less'}"
        kwh, rest = number(abs(saving.extra_unserved_kwh), 0), "others_count" if saving.days_compared else "none_counts"
        return self._joined(
            self.say(key, days=self.days(saving.days_not_compared), name=other, kwh=kwh),
            self.say(f"conclusion.{rest}", days=self.days(saving.days_compared)),
        )

    def left_to_gain(self) -> str:
        ours = self.summary.strategies[DISPATCHER]
        if ours.cost_regret is None:
            return self.say("left.earns")
        if round(ours.cost_regret, 4) <= 0:
            least_kwh = self.summary.strategies[HINDSIGHT].unserved_kwh
            if ours.unserved_kwh - least_kwh >= 0.5:
                return self.say("left.unserved", ours=number(ours.unserved_kwh, 0), least=number(least_kwh, 0))
            return self.say("left.nothing")
        price_per_t = 0.0 if self.summary.co2_price_is_implied else self.summary.co2_price_per_t
        amount = ours.cost_regret * (ours.total_cost + price_per_t * ours.net_co2_kg / 1000)
        change = self._change(self.money(amount), ours.cost_regret, decimals=2)
        return self.say("left.priced" if price_per_t else "left.bill", change=change)

    def carbon_price(self) -> str:
        price = self.summary.co2_price_per_t
        if price < 0.5:
            return self.say("carbon.free")
        if self.summary.co2_price_is_implied:
            return self.say("carbon.implied", price=self.money(float(f"{price:.2g}")))
        return self.say("carbon.priced", price=self.money(price))

    @property
    def foresight_looks_worse(self) -> bool:
        ours, other = (self.summary.strategies[name] for name in (DISPATCHER, PERFECT_FORESIGHT))
        return (
            other.total_cost > ours.total_cost
            or other.net_co2_kg > ours.net_co2_kg
            or (other.cost_regret or 0) > (ours.cost_regret or 0)
        )

    @property
    def contracts(self) -> dict[str, ContractChoice]:
        """The present contract and the advised ones. With no generator to fail, none is safer than the cheapest."""
        advice = self.summary.contract_advice
        if advice is None:
            return {}
        named = {"present": advice.present, "best": advice.best, "safe": advice.largest_generator and advice.safe}
        return {name: choice for name, choice in named.items() if choice}

    @property
    def capacities(self) -> list[str]:
        """Those that any of the contracts has."""
        return [key for key in CAPACITIES if any(getattr(each, key) for each in self.contracts.values())]

    def contract(self, name: str) -> str:
        """One of `contracts`, as a line for the terminal."""
        choice, advice = self.contracts[name], self.summary.contract_advice
        sizes = (f"{self.say(f'contract.{key}')} {number(getattr(choice, key), 0)} kW" for key in self.capacities)
        label, capacities = self.say(f"contract.{name}"), self.texts("comma").join(sizes)
        said = [self.say("contract.choice", name=label, capacities=capacities, bill=self.money(choice.total_cost))]
        if advice and (unit := advice.largest_generator):
            said.append(self.say("contract.choice_failure", unit=unit, amount=self.money(choice.failure_cost)))
        return self._joined(*said)

    def safe_contract(self) -> str:
        """What the safe contract is. It keeps a margin, so the present one may pay no excess and yet be cheaper."""
        if "safe" not in self.contracts:
            return ""
        present, safe = self.contracts["present"], self.contracts["safe"]
        excess = self.summary.strategies[DISPATCHER].excess_cost + present.failure_cost
        enough = excess < 0.5 <= safe.total_cost - present.total_cost
        return self.say("contract.present_is_safe" if enough else "contract.safe_is")

    def contract_limits(self, step_minutes: int) -> str:
        """Why the data may be too few to choose a contract on. Empty if they are not."""
        said = []
        if step_minutes > 15:
            said.append(self.say("contract.hourly" if step_minutes == 60 else "contract.coarse", minutes=step_minutes))
        if self.summary.days < YEAR_DAYS:
            said.append(self.say("contract.short", days=self.days(self.summary.days)))
        return self._joined(*said)

    def trust(self, whole: Summary) -> Iterator[str]:
        """How far an owner may trust the headline, most weighty first. No sentence names a file or a setting."""
        yield from self._unlike_sides()
        if self._beaten_by:
            yield self.say("trust.beaten", name=self.strategy(self._beaten_by))
        if whole.days_left_out:
            yield self.say("trust.left_out", days=self.days(len(whole.days_left_out)))
        if whole.days < YEAR_DAYS:
            yield self.say("trust.short", days=self.days(whole.days))
        if whole.step_minutes == 60:
            yield self.say("trust.hourly")
        if whole.forecast != ForecastMode.ARCHIVED:
            yield self.say(f"forecast.{whole.forecast}")
        if not whole.weather_observed:
            yield self.say("trust.no_weather")
        if self._unlearnt_days:
            yield self.say("trust.unlearnt", days=self.days(self._unlearnt_days))
        yield self.say("trust.model")

    def caveats(self, config: Config, recorded: RecordedData, delay_s: float) -> Iterator[str]:
        """What an engineer must know before trusting the figures, most weighty first, besides the readers' notes."""
        realtime = self.summary.realtime
        if recorded.made_up:
            yield self.say("caveat.made_up")
        if self._unlearnt_days:
            yield self.say("caveat.unlearnt", days=self.days(self._unlearnt_days))
        if delay_s:
            yield self.say("caveat.delay", minutes=math.ceil(delay_s / recorded.step_s) * recorded.step_s // 60)
        if recorded.step_s == 3600:
            yield self.say("caveat.hourly_late" if delay_s else "caveat.hourly")
        if realtime is None:
            yield self.say("caveat.no_realtime")
        elif count := sum(realtime.fallbacks.values()):
            causes = ", ".join(f"{cause}: {steps:,}" for cause, steps in realtime.fallbacks.items())
            yield self.say("caveat.fallbacks", count=number(count, 0), causes=causes)
        yield self.say(f"forecast.{recorded.mode}")
        if any(share is not None for _, share in config.rules):
            yield self.say("caveat.rules")
        measured = set(recorded.loads.hours.dropna(axis="columns", how="all"))
        for key in (f"{source}_kw" for source in config.renewable_sources):
            yield self.say("caveat.measured" if key in measured else "caveat.modelled", name=self.say(f"series.{key}"))

    def _unlike_sides(self) -> Iterator[str]:
        """What makes the dispatcher and the headline's rival hard to compare."""
        summary, rival = self.summary, next(iter(self.rivals), None)
        if (fuel := summary.as_run_fuel) and abs(fuel.metered_kwh - fuel.modelled_kwh) > fuel.tolerance_kwh:
            so = self.say("trust.fuel_above" if fuel.metered_kwh > fuel.modelled_kwh else "trust.fuel_below")
            yield self.say(
                "trust.fuel", metered=number(fuel.metered_kwh, 0), modelled=number(fuel.modelled_kwh, 0), so=so
            )
        elif summary.as_run_notes:
            yield self.say("trust.meters")
        if (kwh := summary.strategies[DISPATCHER].unserved_kwh) >= 0.5:
            yield self.say("trust.unserved", kwh=number(kwh, 0))
        if rival and (count := summary.savings[rival].days_not_compared):
            yield self.say("trust.not_compared", days=self.days(count))
        if rival and (count := summary.savings[rival].days_unmetered):
            yield self.say("trust.unmetered", days=self.days(count))
        if rival and summary.strategies[rival].beyond_rules_kwh:
            yield self.say("trust.beyond_rules")

    @property
    def _beaten_by(self) -> str | None:
        best = self.summary.best_baseline
        return best if best and (self.summary.savings[best].weighted_ratio or 0) > 1 else None

    @property
    def _unlearnt_days(self) -> int:
        return sum(each.days for each in self.summary.warnings if each.code == "typical_loads")

    def _change(self, amount: str, share: float | None, decimals: int = 1) -> str:
        return amount if share is None else self.say("share_of", share=percent(abs(share), decimals), amount=amount)

    def _joined(self, *sentences: str) -> str:
        return self.texts("space").join(sentences)
