"""The site's state as the journal has it, whichever release put it there."""

import datetime as dt

from pydantic import AwareDatetime, Field

from dispatcher.config import Config
from dispatcher.journal.reader import JournalReader
from dispatcher.records.plan import Record
from dispatcher.records.stored import QuarterMean
from dispatcher.state import Measured, SiteState
from dispatcher.state.availability import Availability, Rejection, Word
from dispatcher.state.imports import Import, Imports
from dispatcher.state.levels import Level
from dispatcher.state.site import STATE_NAME
from dispatcher.state.units import Unit
from forecasts.tariffs.demand import DemandMeter, Peaks


class _Level(Record):
    at: AwareDatetime
    soc: float


class _Output(Record):
    at: AwareDatetime
    power_kw: float
    since: AwareDatetime


class _Plant(Record):
    """The row `plant` of schemas 1 and 2. The first had one `turbine`."""

    site: str
    levels: dict[str, _Level] = Field(default_factory=dict)
    turbine: _Output | None = None
    outputs: dict[str, _Output] = Field(default_factory=dict)
    availability: dict[str, Word] = Field(default_factory=dict)
    rejections: dict[str, Rejection] = Field(default_factory=dict)
    failures: dict[str, Rejection] = Field(default_factory=dict)
    heard: dict[str, AwareDatetime] = Field(default_factory=dict)


class _Demand(Record):
    """The row `demand` of schema 2."""

    site: str
    peaks: Peaks = Field(default_factory=dict)
    measured: dict[str, int] = Field(default_factory=dict)
    running: QuarterMean | None = None
    last: Measured | None = None


def stored_state(journal: JournalReader, site: str) -> SiteState | None:
    """Raises `JournalError`."""
    if state := journal.state(STATE_NAME, SiteState):
        return state
    plant, demand = journal.state("plant", _Plant), journal.state("demand", _Demand)
    plant = plant if plant and plant.site == site else _Plant(site=site)
    outputs = plant.outputs | ({"gas_turbine": plant.turbine} if plant.turbine else {})
    readings = {name: Measured(each.at.timestamp(), each.soc) for name, each in plant.levels.items()}
    return SiteState(
        site=site,
        heard=plant.heard,
        levels={name: Level(*each, each) for name, each in readings.items()},
        units={name: Unit(o.at.timestamp(), o.power_kw, o.since.timestamp()) for name, o in outputs.items()},
        availability=Availability(words=plant.availability, rejections=plant.rejections, failures=plant.failures),
        imports=_imports(demand) if demand and demand.site == site else Imports(),
    )


def known_state(config: Config, journal: JournalReader | None, now: dt.datetime) -> SiteState:
    """For a command: the stored state, with the peaks that an operator has set since. Raises `JournalError`."""
    state = SiteState(site=config.site.id)
    if journal:
        state = state.over(stored_state(journal, config.site.id), now).scanned(config)
        for action in journal.actions():
            state = state.after_order(config, action)
    return state


def _imports(old: _Demand) -> Imports:
    running = (old.running.start, old.running.mean, old.running.seconds) if old.running else (0, 0.0, 0.0)
    last = Import(old.last.at, old.last.value) if old.last else None
    return Imports(DemandMeter(old.peaks, old.measured, *running), DemandMeter({}, {}, *running), last)
