"""All that we know of the site, as one value that is never changed. The journal keeps it.

Each `after_` method gives the next state, and reads no clock and no file. A reading is first only noted. `scanned` then
sets all the meters against each other, so that none is believed alone. Times are Unix seconds.
"""

import datetime as dt
from dataclasses import replace
from typing import Any, Self

from pydantic import AwareDatetime, Field

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import apart_s, utc_time
from dispatcher.records.inputs import UnitLimit
from dispatcher.records.operator import Action
from dispatcher.records.plan import Record
from dispatcher.records.readings import AckReceived, DeviceReading, Reading
from dispatcher.state.availability import Availability
from dispatcher.state.balance import Balance, Dispute, Span
from dispatcher.state.imports import Imports
from dispatcher.state.levels import Level
from dispatcher.state.meters import AHEAD_S, AT_ONCE_S, TOGETHER_S, Clock, Figure, Meter, Signal
from dispatcher.state.scan import Scan
from dispatcher.state.setpoints import Day, Sent
from dispatcher.state.units import LIMIT_KEPT_S, Order, Rating, Unit
from solver.plant import GRID, State, Store

STATE_NAME = "site"
BURST_S = 0.5  # readings that arrive within this time are scanned together
RETIRED_AFTER_S = 7 * 24 * 3600  # a start forgets whoever has been silent for this long
FAILING_DEVIATIONS = 2  # a unit is planned around after this many times `alarms.deviation_after_s`
FAILING_SHARE = 0.5  # of its order. One that gives more is worth keeping


class SiteState(Record):
    """Tables of quantities are by the names that the journal gives them, such as `electric_kw` and `battery_soc`."""

    site: str
    # What has come in.
    at: float = Field(0.0, description="When the oldest reading that waits for a scan arrived, or else the last.")
    meters: dict[str, Meter] = Field(default_factory=dict)
    unscanned: tuple[str, ...] = ()
    clocks: dict[str, Clock] = Field(default_factory=dict, description="Those that are off, by a quantity.")
    heard: dict[str, AwareDatetime] = Field(default_factory=dict, description="When each sender last reported.")
    # What we make of it.
    loads: dict[str, Signal] = Field(default_factory=dict)
    units: dict[str, Unit] = Field(default_factory=dict)
    levels: dict[str, Level] = Field(default_factory=dict)
    imports: Imports = Field(default_factory=Imports)
    availability: Availability = Field(default_factory=Availability)
    balances: dict[str, Balance] = Field(default_factory=dict)
    doubt_kw: Span = Field(Span(), description="The electric load by other meters, less ours.")
    figures: dict[str, Figure] = Field(default_factory=dict, description="For the history.")
    # What has gone out.
    sent: Sent | None = None
    day: Day | None = None
    has_steered: bool = Field(False, description="Real time has run since it was switched on.")

    def after_reading(self, config: Config, reading: Reading, now: dt.datetime, *, is_dated: bool = False) -> Self:
        """A sender whose clock is steadily off has its readings dated by their arrival.

        is_dated: its time is known to be right, however late it comes.
        """
        state, arrived, values = self._on_clock(now), now.timestamp(), reading.values
        if state.is_scan_due(reading, now):
            state = state.scanned(config)
        key, at = min(values, default=reading.sender), reading.time.timestamp()
        clock = None if is_dated else Clock.after(state.clocks.get(key), reading.sender, at, arrived)
        changes: dict[str, Any] = {"at": state.at if state.unscanned else arrived}
        if clock or key in state.clocks:
            changes["clocks"] = {name: each for name, each in (state.clocks | {key: clock}).items() if each}
        if clock and clock.is_off:
            at = min(at + clock.behind_s, arrived)
        if not (is_dated or -AHEAD_S <= arrived - at <= config.mqtt.telemetry_max_age_s):
            return state.model_copy(update=changes)
        meters = dict(state.meters)
        for name, value in values.items():
            if (before := meters.get(name)) is None or at >= before.at:
                meters[name] = before.after(at, value) if before else Meter(at, value, value, at)
        news = [name for name in values if meters[name] is not state.meters.get(name)]
        changes |= {"meters": meters, "unscanned": (*state.unscanned, *news)}
        state = state.model_copy(update=changes | {"heard": state._heard(config, reading.sender, now)})
        if isinstance(reading, DeviceReading) and reading.available is not None:
            time = dt.datetime.fromtimestamp(at, config.zone)
            return state._with(availability=state.availability.after_word(reading.device, reading.available, time, now))
        return state

    def after_import(self, config: Config, start: float, end: float, import_kw: float) -> Self:
        """For a grid meter that gives the mean of a span, as a replay's does."""
        return self._with(imports=self.imports.after_mean(config, start, end, import_kw))

    def after_outage(self, config: Config, device: str, at: dt.datetime, now: dt.datetime) -> Self:
        """For a message that is of no use but for its `available: false`."""
        availability = self.availability.after_word(device, False, at, now)
        return self._with(availability=availability, heard=self._heard(config, device, now))

    def after_answer(self, config: Config, ack: AckReceived, *, planned_around: bool) -> Self:
        return self._with(availability=self.availability.after_answer(config, ack, planned_around=planned_around))

    def after_order(self, config: Config, order: Action) -> Self:
        """Of an operator's orders, only one that sets a peak is a fact of the site."""
        imports = self.imports.after_order(config, order)
        return self if imports is self.imports else self._with(imports=imports)

    def after_setpoints(self, config: Config, sent: Sent, start: State, day: Day | None = None) -> Self:
        """`start` is the plant at `sent.at`, as real time took it to be."""
        state, plant = self.scanned(config), build_plant(config)
        is_unbroken, steers = state.sent_at(sent.at) is not None, config.realtime.enabled
        state = state.steered_to(config, sent.at)
        units, levels = {}, {name: level for name, level in state.levels.items() if name in plant.units}
        for name in (name for name in config.devices if name in sent.order_kw):
            unit = state.units.get(name) or Unit()
            if not is_unbroken:
                unit = replace(unit, orders=(), astray=None)
            if steers and not (is_unbroken and unit.orders and unit.at is not None):
                known = start.converters.get(name)
                since = sent.at - 3600 * known.hours_in_state if known and known.hours_in_state < 8760 else None
                output_kw = known.power_kw if known else sent.order_kw[name]
                unit = replace(unit, at=sent.at, output_kw=output_kw, since=since)
            units[name] = unit.ordered(Order(sent.at, sent.sent_at, sent.order_kw[name])).recovered(sent.at)
            if steers and isinstance(store := plant.units.get(name), Store) and name in start.level_kwh:
                level = levels.get(name)
                if not (is_unbroken and level and level.trail):
                    level = Level(
                        sent.at, start.level_kwh[name] / store.capacity_kwh, level.measured if level else None
                    )
                levels[name] = level.steered_to(store, 0.0, sent.at, is_turn=units[name].orders != unit.orders)
        has_steered = steers and (sent.solved or self.has_steered)
        return state._with(units=units, levels=levels, sent=sent, day=day or self.day, has_steered=has_steered)

    def is_scan_due(self, reading: Reading, now: dt.datetime) -> bool:
        """Whether the readings that wait are of an earlier round than this one."""
        return not 0 <= now.timestamp() - self.at <= BURST_S or any(name in self.unscanned for name in reading.values)

    def as_of(self, config: Config, now: dt.datetime) -> Self:
        """The state to read. No reading waits for a scan in it."""
        return self._on_clock(now).scanned(config)

    def scanned(self, config: Config) -> Self:
        """With the readings that have come set against each other, and against the orders."""
        if not self.unscanned:
            return self
        scan, plant = Scan(config, self), build_plant(config)
        units, levels, availability = dict(self.units), dict(self.levels), self.availability
        for name in (name for name in config.devices if f"{name}_kw" in self.unscanned):
            units[name] = unit = self._unit_after(config, name, scan)
            if self._is_failing(config, name, unit):
                availability = availability.after_failure(name, utc_time(self.at))
                units[name] = replace(unit, astray=None)
        state = self._with(
            unscanned=(),
            loads=scan.loads,
            units=units,
            imports=scan.imports,
            availability=availability,
            balances=scan.balances,
            doubt_kw=scan.doubt_kw,
        )
        for store in (store for store in plant.stores if f"{store.name}_soc" in self.unscanned):
            levels[store.name] = level = state._level_after(config, store)
            if level.measured and level.measured.at == self.meters[f"{store.name}_soc"].at:
                scan.figures[f"{store.name}_soc"] = Figure(*level.measured)
        return state._with(levels=levels, figures=scan.figures)

    def steered_to(self, config: Config, now: float) -> Self:
        """With the machines where real time's setpoints have taken them by `now`."""
        if not (self.sent and self.is_steered(config, now)):
            return self
        plant, interval_s = build_plant(config), self.sent.interval_s
        units = {
            name: unit.steered_to(Rating.of(plant, name), now, interval_s) if name in plant.units else unit
            for name, unit in self.units.items()
        }
        levels = {name: self.level_at(config, name, now) or level for name, level in self.levels.items()}
        return self._with(units=units, levels=levels)

    def sent_at(self, at: float) -> Sent | None:
        """The last setpoints, unless they had run out by `at`."""
        return self.sent if self.sent and at <= self.sent.until + AT_ONCE_S else None

    def is_steered(self, config: Config, at: float) -> bool:
        """With real time on, the machines are known by their setpoints. Without it they follow the plan."""
        return config.realtime.enabled and self.sent_at(at) is not None

    def level_at(self, config: Config, name: str, now: float) -> Level | None:
        level, unit, store = self.levels.get(name), self.units.get(name), build_plant(config).units.get(name)
        if not (level and level.trail and unit and unit.orders and isinstance(store, Store) and self.sent_at(now)):
            return level
        is_astray = unit.astray and unit.astray.is_believed and abs(now - unit.astray.at) <= TOGETHER_S
        power_kw = unit.astray.kw if unit.astray and is_astray else unit.gives_kw(unit.orders[-1].kw)
        return level.steered_to(store, power_kw, now) if config.realtime.enabled else level

    def limits(self, config: Config, now: dt.datetime) -> tuple[UnitLimit, ...]:
        """What the weak units can do for now."""
        plant, found = build_plant(config), []
        for name, unit in self.units.items():
            if name in plant.units and unit.recovered(now.timestamp()).is_weak:
                low_kw, high_kw = (kw and round(kw, 3) for kw in unit.limits_kw(Rating.of(plant, name)))
                until = dt.datetime.fromtimestamp(int(unit.weak_at + LIMIT_KEPT_S), config.zone)
                found.append(UnitLimit(device=name, low_kw=low_kw, high_kw=high_kw, until=until))
        return tuple(found)

    def disputes(self) -> dict[str, Dispute]:
        """By the carrier or the store whose balance does not close."""
        tables: dict[str, Balance | Level] = {**self.balances, **self.levels}
        return {name: each.dispute for name, each in tables.items() if each.dispute}

    def over(self, older: Self | None, now: dt.datetime) -> Self:
        """This state, with what only the one from the journal knows."""
        if older is None or older.site != self.site:
            return self
        heard = {sender: at for sender, at in older.heard.items() if apart_s(at, now) < RETIRED_AFTER_S}
        availability = self.availability.over(older.availability)
        if self.meters or self.sent:
            return self._with(
                heard=heard | self.heard, availability=availability, imports=self.imports.over(older.imports)
            )
        meters = {name: each for name, each in older.meters.items() if now.timestamp() - each.at < RETIRED_AFTER_S}
        unscanned = tuple(name for name in older.unscanned if name in meters)
        older = older._with(heard=heard | self.heard, availability=availability, meters=meters, unscanned=unscanned)
        return older._on_clock(now)

    def _unit_after(self, config: Config, name: str, scan: Scan) -> Unit:
        plant, meter, unit = build_plant(config), self.meters[f"{name}_kw"], self.units.get(name) or Unit()
        rating, sent = Rating.of(plant, name), self.sent_at(meter.at)
        expected_kw = scan.picture.expected_kw.get(name, meter.value if name in scan.picture.verdicts else None)
        unit = unit.compared(
            rating, meter, expected_kw, scan.picture.verdicts.get(name), scan.picture.is_held_back(name)
        )
        steers = bool(config.realtime.enabled and sent and unit.orders)
        # Without real time a converter's orders cannot be changed to suit it, so its weakness is left to the alarm.
        is_telling = (
            unit.orders and name != GRID and (steers or not rating.converts) and self.at - meter.at <= TOGETHER_S
        )
        if sent and sent.follows(name) and name not in sent.overridden and is_telling:
            unit = unit.learnt(rating, meter, may_ask_more=steers and sent.solved)
        return unit if steers else unit.measured(rating, meter, config.mqtt.telemetry_max_age_s)

    def _is_failing(self, config: Config, name: str, unit: Unit) -> bool:
        astray, sent = unit.astray, self.sent
        if not (astray and astray.expected_kw and sent and sent.follows(name) and name not in (GRID, *sent.overridden)):
            return False
        is_lasting = astray.far_s >= FAILING_DEVIATIONS * config.alarms.deviation_after_s
        return is_lasting and astray.kw / astray.expected_kw < FAILING_SHARE

    def _level_after(self, config: Config, store: Store) -> Level:
        meter = self.meters[f"{store.name}_soc"]
        level = self.level_at(config, store.name, meter.at)
        if level is None:
            return Level(meter.at, meter.value).read(store, meter)
        if not (config.realtime.enabled and level.trail and self.sent and self.sent_at(meter.at)):
            return level.read(store, meter)
        power, unit = self.meters.get(f"{store.name}_kw"), self.units.get(store.name) or Unit()
        is_sound = power and self.sent.live and abs(power.at - meter.at) <= TOGETHER_S and not unit.astray
        interval_s = meter.at - level.measured.at if level.measured else config.realtime.interval_s
        if level.dispute and not is_sound and unit.astray and not unit.astray.steady_s:
            return level
        return level.corrected(store, meter, max(interval_s, config.realtime.interval_s), power if is_sound else None)

    def _on_clock(self, now: dt.datetime) -> Self:
        """If the clock has been set back, the times of readings and setpoints mean nothing any more."""
        if now.timestamp() + AHEAD_S >= max(self.at, self.sent.sent_at if self.sent else 0.0):
            return self
        kept = {key: getattr(self, key) for key in ("site", "heard", "availability", "balances", "day", "has_steered")}
        units = {name: replace(unit, at=None, since=None, orders=(), astray=None) for name, unit in self.units.items()}
        return type(self)(**kept, units=units, imports=replace(self.imports, last=None, supply=None))

    def _heard(self, config: Config, sender: str, now: dt.datetime) -> dict[str, dt.datetime]:
        return self.heard | {sender: config.site_time(now).replace(microsecond=0)}

    def _with(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)
