"""The configuration's tariff and holidays. They stand apart from `site`, so that only a contract needs pandas."""

from typing import TYPE_CHECKING

from dispatcher.config import Config
from dispatcher.config.editions import build_editions
from dispatcher.config.plant import once_for_each, optional
from forecasts.calendar import Holidays
from forecasts.tariffs import Contract, Period, Tariff

if TYPE_CHECKING:
    from forecasts.tariffs.billing import Billing


def build_holidays(config: Config) -> Holidays:
    return Holidays(config.calendar.country or None, config.calendar.holidays)


@once_for_each
def build_tariff(config: Config) -> Tariff | None:
    if not config.tariff:
        return None
    periods = tuple(Period(**period.model_dump()) for period in config.tariff.periods)
    return Tariff(
        config.tariff.preset or None,
        periods,
        config.tariff.sell_price,
        build_holidays(config),
        config.tariff.price_factor,
        optional(Contract, config.tariff.contract),
        build_editions(config.tariff.editions or ()),
    )


@once_for_each
def build_billing(config: Config) -> "Billing | None":
    """The basic and excess charges of the site's contract, or None without `[tariff.contract]`."""
    found = build_tariff(config)
    if not (found and found.preset and found.contract):
        return None
    from forecasts.tariffs.billing import Billing

    return Billing(found.preset, found.contract, found.price_factor, config.site.timezone, found.editions)
