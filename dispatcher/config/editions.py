"""A site's own editions of Taipower's tariff book, in the format of the shipped `taipower.toml`."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from dispatcher.config.section import FilePath, Hour, NonNegative, Section, Share, Whole
from forecasts.errors import InputError
from forecasts.tariffs.periods import LEAP_YEAR
from forecasts.tariffs.taipower import BillingPeriod, Edition

# The periods that have a price, in summer and otherwise.
TWO_STAGE = ({"peak", "saturday", "off_peak"}, {"non_summer_peak", "saturday", "off_peak"})
THREE_STAGE = ({"peak", "half_peak", "saturday", "off_peak"}, {"half_peak", "saturday", "off_peak"})


def _day_of_year(day: str) -> str:
    if day not in LEAP_YEAR:
        raise ValueError('write a month and a day, as in "06-01"')
    return day


def _rising(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if pair[0] > pair[1]:
        raise ValueError("the first is after the second: write the start, and then the end")
    return pair


DayOfYear = Annotated[str, AfterValidator(_day_of_year)]
Hours = Annotated[tuple[Hour, Hour], AfterValidator(_rising)]


class DaytimeSection(Section):
    summer: tuple[Hours, ...]
    other: tuple[Hours, ...]


class PlanSection(Section):
    voltage: str
    summer_dates: Annotated[tuple[DayOfYear, DayOfYear], AfterValidator(_rising)]
    summer: dict[BillingPeriod, NonNegative]
    other: dict[BillingPeriod, NonNegative]

    @model_validator(mode="after")
    def _every_period_has_a_price(self) -> Self:
        wanted = THREE_STAGE if "half_peak" in (*self.summer, *self.other) else TWO_STAGE
        for season, prices, periods in zip(("summer", "other"), (self.summer, self.other), wanted, strict=True):
            if prices.keys() != periods:
                raise ValueError(
                    f"{season} needs a price for each of these, and no other: {', '.join(sorted(periods))}"
                )
        return self


class RulesSection(Section):
    included_share: Share
    first_tier_share: Share
    tier_multiples: Annotated[tuple[NonNegative, NonNegative], AfterValidator(_rising)]


class RatesSection(Section):
    account: NonNegative
    regular: NonNegative
    half_peak: NonNegative
    non_summer: NonNegative
    off_peak: NonNegative


class SeasonRatesSection(Section):
    summer: RatesSection
    other: RatesSection


class EditionSection(Section):
    in_force_from: date
    known_through: date
    off_peak_dates: tuple[DayOfYear, ...]
    off_peak_festivals: tuple[Literal["Tomb-Sweeping", "Dragon Boat", "Mid-Autumn"], ...]
    off_peak_around_lunar_new_year: Annotated[tuple[Whole, Whole], AfterValidator(_rising)]
    daytime_hours: DaytimeSection
    peak_hours: Hours
    least_contract_kw: dict[str, NonNegative]
    plans: dict[str, PlanSection]
    contract_rules: RulesSection
    contract_rates: dict[str, SeasonRatesSection]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.known_through < self.in_force_from:
            raise ValueError("known_through is before in_force_from: give the last day on which these prices stand")
        for name, plan in self.plans.items():
            for key in ("contract_rates", "least_contract_kw"):
                if plan.voltage not in getattr(self, key):
                    raise ValueError(f"{name} has the voltage {plan.voltage}, which {key} lacks: add it")
        return self


class EditionsFile(Section):
    edition: tuple[EditionSection, ...]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        dates = [each.in_force_from for each in self.edition]
        if twice := next((each for each in dates if dates.count(each) > 1), None):
            raise ValueError(f"two editions are in force from {twice}: change one's in_force_from, or remove it")
        return self


def _read(value: object, info: ValidationInfo) -> object:
    """A file's editions take the place of its name, so that a stored configuration holds the prices that it used."""
    try:
        if isinstance(value, str) and info.context:
            path = TypeAdapter(FilePath).validate_python(value, context=info.context)
            found = info.context["load"](EditionsFile, path, {}, "dispatcher write tariff", "the tariff editions")
        else:
            found = EditionsFile.model_validate({"edition": value})
    except ValidationError:
        raise ValueError('give a file\'s path, such as "tariff.toml". `dispatcher write tariff` writes one') from None
    except InputError as error:
        raise ValueError(str(error).removesuffix(".")) from None
    return found.model_dump(mode="json")["edition"]


Editions = Annotated[tuple[dict[str, Any], ...], BeforeValidator(_read)]


def build_editions(editions: Editions) -> tuple[Edition, ...]:
    return tuple(Edition(**EditionSection(**each).model_dump()) for each in editions)
