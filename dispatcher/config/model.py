"""The whole configuration, and the conditions that span its sections."""

from datetime import datetime
from typing import Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from dispatcher.config import inputs, machines, service
from dispatcher.config.section import Section
from solver.plant import DEVICES, Device

RENEWABLES = "renewables"
STORES = ("battery", "heat_store")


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
    gas_turbine: machines.GasTurbineSection | None = None
    gas_boiler: machines.GasBoilerSection | None = None
    absorption_chiller: machines.ChillerSection | None = None
    electric_chiller: machines.ChillerSection | None = None
    battery: machines.StoreSection | None = None
    heat_store: machines.StoreSection | None = None
    pv: machines.PvSection | None = None
    wind: machines.WindSection | None = None
    rules: machines.RulesSection = machines.RulesSection()
    reserve: machines.ReserveSection = machines.ReserveSection()
    outages: tuple[machines.OutageSection, ...] = ()

    solver: service.SolverSection = service.SolverSection()
    operation: service.OperationSection = service.OperationSection()
    schedule: service.ScheduleSection = service.ScheduleSection()
    replan: service.ReplanSection = service.ReplanSection()
    mqtt: service.MqttSection = service.MqttSection()
    alarms: service.AlarmsSection = service.AlarmsSection()
    journal: service.JournalSection = Field(default={}, validate_default=True)
    web: service.WebSection = service.WebSection()

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.site.timezone)

    @property
    def devices(self) -> tuple[Device, ...]:
        """The dispatchable devices that the site has."""
        return tuple(device for device in DEVICES if getattr(self, device) is not None)

    @property
    def plan_devices(self) -> tuple[str, ...]:
        """The devices that get a schedule and setpoints."""
        return (*self.devices, RENEWABLES) if self.pv or self.wind else self.devices

    def site_time(self, moment: datetime) -> datetime:
        """`moment` on the site's clock. One without an offset is site time already."""
        return moment.astimezone(self.zone) if moment.tzinfo else moment.replace(tzinfo=self.zone)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.gas_turbine or self.gas_boiler) and not self.gas:
            raise ValueError("[gas] is missing, and the turbine or boiler needs it: add price, energy and CO2 per m3")
        if self.grid and not self.tariff:
            raise ValueError('[tariff] is missing, and [grid] needs it: add one, such as preset = "paper"')
        if self.operation.mode == "live" and not self.loads.history:
            raise ValueError(
                'operation.mode is "live", but made-up loads must not drive machines: '
                'set loads.history to the site\'s measured loads, or use "shadow"'
            )
        for number, outage in enumerate(self.outages, start=1):
            if getattr(self, outage.device) is None:
                raise ValueError(f"outage {number} is for {outage.device}, which the site does not have: remove it")
            if not all(1971 < moment.year < 9999 for moment in (outage.start, outage.end)):
                raise ValueError(f"outage {number} needs a date and time, such as 2027-01-05T08:00:00")
            if self.site_time(outage.end) <= self.site_time(outage.start):
                raise ValueError(f"outage {number} does not end after it starts: mend its start or end")
        return self
