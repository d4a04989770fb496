"""What is wrong at the plant, as the site's state shows it."""

import datetime as dt
from collections.abc import Iterator, Mapping
from typing import Any

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.config.times import apart_s
from dispatcher.daemon.alarms import Finding, finding
from dispatcher.records.inputs import Override
from dispatcher.records.readings import LOAD_COLUMNS, LOADS
from dispatcher.records.status import DemandStatus
from dispatcher.state import SiteState
from dispatcher.state.balance import NOISE_SHARE, Dispute
from dispatcher.state.meters import TOGETHER_S
from dispatcher.state.units import Rating
from forecasts.seconds import QUARTER_S

IMPORT_NOISE_SHARE = 0.01
IMPORT_GRACE_S = 30


def plant_findings(
    config: Config,
    site: SiteState,
    demand: DemandStatus | None,
    active: Mapping[str, Override],
    listening_since: dt.datetime | None,
    now: dt.datetime,
) -> Iterator[Finding]:
    """`active` are the overrides of the moment. Silence counts only from `listening_since`."""
    yield from _outages(config, site, now)
    if listening_since and apart_s(listening_since, now) > config.alarms.silent_after_s:
        yield from _silences(config, site, active, now)
    yield from _meters(config, site, now)
    yield from _units(config, site, active, now)
    yield from _imports(config, site, demand, now)


def rejected(key: str, device: str, reason: str | None, until: dt.datetime | None = None) -> Finding:
    said = f': "{reason}"' if reason else ""
    return finding("ack_rejected", key, critical=True, device=device, said=said, until=until)


def _outages(config: Config, site: SiteState, now: dt.datetime) -> Iterator[Finding]:
    known = site.availability
    for name in sorted(known.rejecting(config, now)):
        rejection = known.rejections[name]
        key = "rejected_until" if rejection.willing else "rejected_out"
        yield rejected(key, name, rejection.reason, rejection.until(config) if rejection.willing else None)
    for name in sorted(known.unavailable(config, now)):
        key = "device_unsteady" if known.words[name].available else "device_unavailable"
        yield finding("device_unavailable", key, device=name)


def _silences(config: Config, site: SiteState, active: Mapping[str, Override], now: dt.datetime) -> Iterator[Finding]:
    for sender, heard in site.heard.items():
        if apart_s(heard, now) <= config.alarms.silent_after_s:
            continue
        if sender == LOADS:
            yield finding("meter_silent", at=config.site_time(heard))
        elif sender in config.plan_devices and not (sender in active and active[sender].hold_kw is None):
            yield finding("device_silent", device=sender, at=config.site_time(heard))


def _meters(config: Config, site: SiteState, now: dt.datetime) -> Iterator[Finding]:
    for name, dispute in site.disputes().items():
        if dispute.seconds >= config.alarms.deviation_after_s and _sender(config, dispute.meter):
            yield _disagreement(config, name, dispute)
    for clock in site.clocks.values():
        if clock.is_off and now.timestamp() - clock.stamp - clock.behind_s <= max(config.alarms.silent_after_s, 3600):
            key, sender = "clock_slow" if clock.behind_s > 0 else "clock_fast", clock.sender
            device = None if sender == LOADS else sender
            yield finding("meter_clock", key, device=device, sender=sender, seconds=round(abs(clock.behind_s)))


def _sender(config: Config, meter: str) -> str | None:
    name = meter.rpartition("_")[0]
    if name in config.plan_devices:
        return name
    return LOADS if meter in LOAD_COLUMNS else None


def _disagreement(config: Config, name: str, dispute: Dispute) -> Finding:
    sender, is_level = _sender(config, dispute.meter), dispute.meter.endswith("_soc")
    key = dispute.meter if sender == LOADS else "soc" if is_level else "power_kw"
    ratio, scale = dispute.read / dispute.implied if dispute.implied else 0.0, 100 if is_level else 1
    fault = "offset" if dispute.fault == "ratio" and (ratio <= 0 or is_level) else dispute.fault
    figures: dict[str, Any] = {
        "read": dispute.read * scale,
        "implied": dispute.implied * scale,
        "ratio": ratio,
        "fault": dispute.fault,
    }
    cause = f"{'level' if is_level else 'meter'}_{fault}"
    return finding("meters_disagree", cause, about=name, meter=f"{key} on telemetry/{sender}", **figures)


def _units(config: Config, site: SiteState, active: Mapping[str, Override], now: dt.datetime) -> Iterator[Finding]:
    sent, after_s = site.sent_at(now.timestamp()), config.alarms.deviation_after_s
    # One that is planned around may be on local control. One that an operator has stopped must stay still.
    excused = site.availability.out(config, now) - active.keys()
    for name, unit in site.units.items():
        astray = unit.astray if sent and sent.follows(name) and name not in excused else None
        if (
            astray
            and astray.far_s >= after_s
            and now.timestamp() - astray.at <= max(config.alarms.silent_after_s, TOGETHER_S)
        ):
            figures: dict[str, Any] = {"kw": astray.kw, "order_kw": unit.orders[-1].kw}
            yield finding("setpoint_not_followed", "astray", critical=True, device=name, **figures)
    for name in sorted(site.availability.failing(config, now)):
        until = site.availability.failures[name].until(config)
        yield finding("setpoint_not_followed", "planned_around", critical=True, device=name, until=until)
    for limit in site.limits(config, now):
        unit, rating = site.units[limit.device], Rating.of(build_plant(config), limit.device)
        # A store that takes less as it fills is doing what it should.
        if limit.high_kw is not None or not rating.is_running(limit.low_kw or 0.0):
            yield finding(
                "unit_limited",
                "weak" if unit.gain < 1 else "limited",
                device=limit.device,
                grace_s=after_s,
                linger_s=QUARTER_S,
                kw=limit.high_kw or 0.0,
                percent=100 * unit.gain,
            )


def _imports(config: Config, site: SiteState, demand: DemandStatus | None, now: dt.datetime) -> Iterator[Finding]:
    import_kw, sent = site.imports.confirmed_kw(now.timestamp()), site.sent_at(now.timestamp())
    is_held = sent is not None and sent.live and sent.solved  # real time holds import just under each limit
    if config.grid and import_kw is not None:
        limit_kw, grace_s = config.grid.max_import_kw, min(IMPORT_GRACE_S, config.alarms.deviation_after_s)
        if import_kw > limit_kw + max((NOISE_SHARE if is_held else IMPORT_NOISE_SHARE) * limit_kw, 1):
            yield finding("import_limit", critical=True, grace_s=grace_s, kw=import_kw, limit_kw=limit_kw)
    if not (demand and demand.expected_kw is not None and import_kw is not None):
        return
    left = 1 - now.timestamp() % QUARTER_S / QUARTER_S  # the noise of one reading must not count for all that is left
    if demand.expected_kw - is_held * NOISE_SHARE * import_kw * left > demand.free_kw:
        # Each quarter hour starts afresh, so the cause is gone only when a whole one has passed without it.
        figures: dict[str, Any] = {"kw": demand.expected_kw, "limit_kw": demand.free_kw, "at": config.site_time(now)}
        yield finding("contract_demand", linger_s=2 * QUARTER_S, **figures)
