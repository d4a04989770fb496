"""The sections that say where the site is, and where its weather, loads and prices come from."""

import re
from datetime import date
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from dispatcher.config.editions import Editions
from dispatcher.config.section import FilePath, Hour, NonNegative, Number, Positive, Section, Share, Whole
from forecasts.cwa.counties import counties, counties_with, plain_name

DayType = Literal["weekday", "saturday", "sunday", "holiday"]
TWELVE = Field(min_length=12, max_length=12)
DEFAULT_DATASET = "F-D0047-085"


def _fits_a_topic(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise ValueError("the id names MQTT topics: use up to 64 letters, digits, dots, hyphens or underscores")
    return name


SiteId = Annotated[str, AfterValidator(_fits_a_topic)]


class SiteSection(Section):
    id: SiteId
    timezone: str = "Asia/Taipei"
    latitude: Annotated[Number, Field(ge=-90, le=90)]
    longitude: Annotated[Number, Field(ge=-180, le=180)]
    altitude_m: Annotated[Number, Field(ge=-500, le=9000)] = 0
    currency: Annotated[str, Field(min_length=1, max_length=8)] = "NTD"

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError('no such time zone: use an IANA name, such as "Asia/Taipei"') from None
        return name


class ClimateSection(Section):
    temperature_c: Annotated[tuple[Annotated[Number, Field(ge=-60, le=60)], ...], TWELVE]
    wind_m_s: Annotated[tuple[Annotated[Number, Field(ge=0, le=40)], ...], TWELVE]
    clearness: Annotated[tuple[Share, ...], TWELVE]


class WeatherSection(Section):
    county: str | None = None
    township: str = Field("烈嶼鄉", min_length=1, validate_default=True)
    dataset: str = Field("", validate_default=True)  # left out, it follows from the two above
    base_url: str = "https://opendata.cwa.gov.tw/api/v1/rest/datastore"
    timeout_s: Annotated[Positive, Field(le=120)] = 20
    retries: Annotated[Whole, Field(ge=0, le=10)] = 3
    refresh_minutes: Annotated[Number, Field(ge=1, le=1440)] = 180
    ca_file: FilePath | None = None
    climate: ClimateSection | None = None

    @field_validator("county")
    @classmethod
    def _known_county(cls, name: str | None) -> str | None:
        if name is not None and (name := plain_name(name)) not in counties():
            raise ValueError(f"no such county: use one of {', '.join(counties())}")
        return name

    @field_validator("township")
    @classmethod
    def _in_the_county(cls, name: str, info: ValidationInfo) -> str:
        county = counties().get(info.data.get("county") or "")
        if county and county not in counties_with(name):
            raise ValueError(f"name a township of {county.name}: {', '.join(county.townships)}")
        return name

    @field_validator("dataset")
    @classmethod
    def _settled_dataset(cls, name: str, info: ValidationInfo) -> str:
        county = counties().get(info.data.get("county") or "")
        if not name:
            # An unsettled township is no fault yet, since weather files need no dataset. CWA's reply is refused.
            homes = [county] if county else counties_with(info.data.get("township", ""))
            return homes[0].dataset if len(homes) == 1 else DEFAULT_DATASET
        if county and name != county.dataset:
            raise ValueError(f"the forecast for {county.name} is {county.dataset}: leave out dataset or county")
        if not re.fullmatch(r"[A-Za-z0-9-]+", name):
            raise ValueError('give the name of a 3-day township forecast alone, such as "F-D0047-085"')
        return name

    @field_validator("base_url")
    @classmethod
    def _plain_address(cls, url: str) -> str:
        # The configuration is stored in the journal, so an address must not be able to carry a secret.
        try:
            parts = urlsplit(url)
            plain = parts.hostname and parts.port != 0 and not (parts.username or parts.query or parts.fragment)
        except ValueError:
            plain = False
        if not plain or parts.scheme not in ("http", "https") or parts.password:
            raise ValueError("give an http or https address with no query or user name; the key goes in CWA_API_KEY")
        return url.rstrip("/")


class TypicalSection(Section):
    electric_mean_kw: NonNegative = 116
    heat_mean_kw: NonNegative = 50
    cooling_mean_kw: NonNegative = 60


class LoadsSection(Section):
    history: FilePath | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    counters: tuple[str, ...] | None = None
    absent: tuple[str, ...] = ()
    stamps: Literal["start", "end"] | None = None
    timezone: str | None = None
    electric_includes_chillers: bool | None = None
    typical: TypicalSection = TypicalSection()


class CalendarSection(Section):
    country: str = "TW"
    holidays: tuple[date, ...] = ()


class PeriodSection(Section):
    start: Hour
    end: Hour
    buy_price: Number
    sell_price: Number | None = None
    days: tuple[DayType, ...] = ("weekday", "saturday", "sunday", "holiday")
    season: tuple[str, str] | None = None

    @field_validator("start", "end", mode="before")
    @classmethod
    def _whole_hour(cls, value: object) -> object:
        if isinstance(value, str) and ":" in value:
            if not (match := re.fullmatch(r"\s*(\d\d?):00\s*", value)):
                raise ValueError('prices change on the hour: write a time such as "07:00"')
            return int(match[1])
        return value


class ContractSection(Section):
    regular_kw: Positive
    half_peak_kw: NonNegative = 0
    non_summer_kw: NonNegative = 0
    saturday_kw: NonNegative = 0
    off_peak_kw: NonNegative = 0
    margin_share: Annotated[NonNegative, Field(lt=1)] = 0.03


class TariffSection(Section):
    preset: str | None = None
    periods: tuple[PeriodSection, ...] = ()
    sell_price: Number | None = None
    price_factor: Annotated[Positive, Field(le=10)] = 1
    contract: ContractSection | None = None
    editions: Editions | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.preset) == bool(self.periods):
            raise ValueError("give either a preset or [[tariff.periods]], and not both")
        return self
