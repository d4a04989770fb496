"""A site's tariff: a preset, or its own periods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import TYPE_CHECKING

from forecasts.calendar import Holidays, kind_in_week
from forecasts.errors import InputError, Note
from forecasts.tariffs import taipower
from forecasts.tariffs.contract import Contract
from forecasts.tariffs.periods import Period, prices_holidays, refuse_gaps_and_overlaps
from forecasts.tariffs.taipower import Book, Edition

if TYPE_CHECKING:  # the configuration imports this module, and must stay quick
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray

PAPER = (Period(7, 22, 3.33), Period(22, 7, 1.39))  # Yeh et al. 2022, Table 1
PRESETS = ("paper", *taipower.plans())
NO_SELL_PRICE = Note(
    "no_sell_price",
    "The tariff gives no selling price, so electricity that is sold earns nothing. "
    "Set tariff.sell_price to what your contract pays.",
)


@dataclass(frozen=True, eq=False)
class Prices:
    buy: "NDArray[np.float64]"
    sell: "NDArray[np.float64]"
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True)
class Tariff:
    """Selling earns a period's own `sell_price`, else the tariff's, else nothing; but the paper's pays what it asks.

    `holidays` are those of a site's own periods. Taipower has its own list. `price_factor` multiplies a preset's
    prices, but not `sell_price`. `editions` are the site's own, of Taipower's book.
    """

    preset: str | None
    periods: tuple[Period, ...] = ()
    sell_price: float | None = None
    holidays: Holidays = field(default_factory=Holidays)
    price_factor: float = 1
    contract: Contract | None = None
    editions: tuple[Edition, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.preset) == bool(self.periods):
            raise InputError("a tariff has either a preset or its own periods. Give exactly one of the two.")
        if self.preset and self.preset not in PRESETS:
            raise InputError(f"there is no tariff preset {self.preset!r}. Choose from {', '.join(PRESETS)}.")
        if not math.isfinite(self.sell_price or 0):
            raise InputError("the tariff's sell_price is no finite number. Give the price of a kWh.")
        if self.periods and self.price_factor != 1:
            raise InputError("tariff.price_factor is for presets. Remove it, and give your periods the prices you pay.")
        if self.book is None and (self.contract or self.editions):
            tariff = f"the preset {self.preset!r} has" if self.preset else "your own periods have"
            what, key = (
                ("rates for a contract", "[tariff.contract]") if self.contract else ("editions", "tariff.editions")
            )
            raise InputError(f"{tariff} no {what}. Remove {key}, or choose from {', '.join(taipower.plans())}.")
        if self.book and self.contract:
            self.contract.refuse_unless_offered(self.book)
        if self.periods:
            refuse_gaps_and_overlaps(tuple(self.periods))

    @cached_property
    def book(self) -> Book | None:
        return Book(self.preset, self.editions) if self.preset in taipower.plans() else None

    def prices(self, hours: "pd.DatetimeIndex | Sequence[datetime]") -> Prices:
        """Prices per kWh for hours that are given in site time."""
        import numpy as np

        clock = [(hour.date(), hour.hour) for hour in hours]
        days = {day: self._day(day) for day in dict(clock)}
        pairs = [days[day][hour] for day, hour in clock]
        notes = [self.book.date_note(day) for day in days] if self.book else []
        if any(sell is None for _, sell in pairs):
            notes.append(NO_SELL_PRICE)
        return Prices(
            buy=np.array([buy for buy, _ in pairs], dtype=float),
            sell=np.array([sell or 0.0 for _, sell in pairs], dtype=float),
            notes=tuple(dict.fromkeys(filter(None, notes))),
        )

    def _day(self, day: date) -> list[tuple[float, float | None]]:
        """The buying and selling price in each hour of the clock."""
        if self.book:
            prices = self.book.edition_for(day).day_prices(self.book.plan, day)
            return [(buy * self.price_factor, self.sell_price) for buy in prices]
        periods = self.periods or PAPER
        kind = "holiday" if prices_holidays(periods) and day in self.holidays else kind_in_week(day)
        holding = [next(period for period in periods if period.holds(day, kind, hour)) for hour in range(24)]
        return [(period.buy_price * self.price_factor, self._sell_price(period)) for period in holding]

    def _sell_price(self, period: Period) -> float | None:
        buy = period.buy_price * self.price_factor
        choices = (period.sell_price, self.sell_price, buy if self.preset == "paper" else None)
        return next((price for price in choices if price is not None), None)
