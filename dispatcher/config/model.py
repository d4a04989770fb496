"""The whole configuration, and the conditions that span its sections."""

from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from dispatcher.config import inputs, machines, service
from dispatcher.config.section import Section
from solver.plant import GRID, KINDS

RENEWABLES = "renewables"
# Other devices, the broker's other logins, and what `<name>_kw` or `<name>.<key>` already means in files and plans.
RESERVED_NAMES = frozenset(
    {GRID, RENEWABLES, "pv", "wind", "loads", "dispatcher", "viewer", "rules", "reserve", "model_pv", "model_wind"}
    | {"curtailed", "heat_vented", "vented", "recovered", "unserved", "chiller_electric"}
    | {form.format(load) for load in ("electric", "heat", "cooling") for form in ("{}", "{}_load", "unserved_{}")}
)


class Config(Section):
    """One site. It holds no secret, so the journal may store it."""

    site: inputs.SiteSection
    weather: inputs.WeatherSection = inputs.WeatherSection()
    loads: inputs.LoadsSection = inputs.LoadsSection()
    calendar: inputs.CalendarSection = inputs.CalendarSection()
    tariff: inputs.TariffSection | None = None
    objective: service.ObjectiveSection = service.ObjectiveSection()

    gas: machines.GasSection | None = None
    grid: machines.GridSection | None = None
    gas_turbine: machines.Units[machines.GasTurbineSection] = ()
    gas_boiler: machines.Units[machines.GasBoilerSection] = ()
    heat_pump: machines.Units[machines.CopSection] = ()
    absorption_chiller: machines.Units[machines.CopSection] = ()
    electric_chiller: machines.Units[machines.CopSection] = ()
    gas_chiller: machines.Units[machines.CopSection] = ()
    battery: machines.Units[machines.StoreSection] = ()
    heat_store: machines.Units[machines.StoreSection] = ()
    cold_store: machines.Units[machines.StoreSection] = ()
    pv: machines.PvSection | None = None
    wind: machines.WindSection | None = None
    rules: machines.RulesSection = machines.RulesSection()
    reserve: machines.ReserveSection = machines.ReserveSection()
    outages: tuple[machines.OutageSection, ...] = ()

    solver: service.SolverSection = service.SolverSection()
    operation: service.OperationSection = service.OperationSection()
    schedule: service.ScheduleSection = service.ScheduleSection()
    replan: service.ReplanSection = service.ReplanSection()
    realtime: service.RealtimeSection = service.RealtimeSection()
    mqtt: service.MqttSection = service.MqttSection()
    alarms: service.AlarmsSection = service.AlarmsSection()
    journal: service.JournalSection = Field(default={}, validate_default=True)
    web: service.WebSection = service.WebSection()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.site.timezone)

    @property
    def units(self) -> list[tuple[str, machines.UnitSection]]:
        """Each unit's kind and section."""
        return [(kind, unit) for kind in UNIT_KINDS for unit in getattr(self, kind)]

    @property
    def devices(self) -> tuple[str, ...]:
        """The names of the units, and the grid if the site has one."""
        return (*(unit.name for _, unit in self.units), *([GRID] if self.grid else []))

    @property
    def auto_stores(self) -> list[str]:
        """The names of the stores whose `final_soc` is "auto"."""
        return [unit.name for _, unit in self.units if getattr(unit, "final_soc", None) == "auto"]

    @property
    def renewable_sources(self) -> tuple[str, ...]:
        return tuple(name for name in ("pv", "wind") if getattr(self, name))

    @property
    def plan_devices(self) -> tuple[str, ...]:
        """The devices that get a schedule and setpoints."""
        return (*self.devices, RENEWABLES) if self.pv or self.wind else self.devices

    def site_time(self, moment: datetime) -> datetime:
        """`moment` on the site's clock. One without an offset is site time already."""
        return moment.astimezone(self.zone) if moment.tzinfo else moment.replace(tzinfo=self.zone)

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        taken: dict[str, str] = {}
        for kind, unit in self.units:
            name = unit.name.lower()  # environment variables and some file systems ignore case
            if name in taken:
                raise ValueError(
                    f"two units are named {unit.name}, in [{taken[name]}] and [{kind}]: "
                    f'give each a name of its own, such as name = "{kind}_2"'
                )
            if name in (reserved := (RESERVED_NAMES | KINDS.keys()) - {kind}):
                raise ValueError(
                    f"a unit in [{kind}] is named {unit.name}, which already has a meaning: "
                    f"use any name but {', '.join(sorted(reserved))}"
                )
            taken[name] = kind
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.gas and (burners := [unit.name for kind, unit in self.units if KINDS[kind].source == "fuel"]):
            raise ValueError(f"[gas] is missing, and {burners[0]} needs it: add price, energy and CO2 per m3")
        if self.grid and not self.tariff:
            raise ValueError('[tariff] is missing, and [grid] needs it: add one, such as preset = "paper"')
        if self.operation.mode == "live" and not self.loads.history:
            raise ValueError(
                'operation.mode is "live", but made-up loads must not drive machines: '
                'set loads.history to the site\'s measured loads, or use "shadow"'
            )
        for number, outage in enumerate(self.outages, start=1):
            if outage.device not in (known := (*self.devices, *self.renewable_sources)):
                raise ValueError(
                    f"outage {number} is for {outage.device}, which the site does not have: "
                    f"remove it, or name one of: {', '.join(known)}"
                )
            if not all(1971 < moment.year < 9999 for moment in (outage.start, outage.end)):
                raise ValueError(f"outage {number} needs a date and time, such as 2027-01-05T08:00:00")
            if self.site_time(outage.end) <= self.site_time(outage.start):
                raise ValueError(f"outage {number} does not end after it starts: fix its start or end")
        return self


UNIT_KINDS = tuple(kind for kind in Config.model_fields if kind in KINDS)
