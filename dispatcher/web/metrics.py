"""The status as Prometheus metrics. Labels come from fixed lists and units' names, never from dates or controllers."""

import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from dispatcher.config import Config
from dispatcher.records.plan import Quality
from dispatcher.records.status import AlarmCode, Source, Status
from dispatcher.web.health import ANSWER_LEVELS, is_healthy, plan_for
from dispatcher.web.live import fresh
from forecasts.seconds import QUARTER_S

SEVERITIES: tuple[Literal["warning", "critical"], ...] = ("warning", "critical")
DEMANDS = ("quarter", "expected", "month_peak", "limit", "free")


def create_registry(config: Config, status: Callable[[], Status]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_StatusCollector(config, status))
    ProcessCollector(registry=registry)
    return registry


class _StatusCollector(Collector):
    def __init__(self, config: Config, status: Callable[[], Status]) -> None:
        self._config, self._status = config, status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield from _state(status)
        yield from _plans(status, self._config.site_time(status.time).date())
        yield from _dispatch(status)
        yield from _devices(status)
        events = CounterMetricFamily("dispatcher_events", "Counts since the daemon started.", labels=["event"])
        for event, count in sorted(status.counters.items()):
            events.add_metric([event], count)
        yield events


def _gauge(name: str, meaning: str, labels: str, values: Mapping[tuple[str, ...], float]) -> Metric:
    gauge = GaugeMetricFamily(f"dispatcher_{name}", meaning, labels=labels.split())
    for label_values, value in values.items():
        gauge.add_metric(label_values, value)
    return gauge


def _state(status: Status) -> Iterator[Metric]:
    yield _gauge("info", "The site and the configured mode.", "site mode", {(status.site, status.mode): 1})
    yield _gauge("healthy", "1 while /healthz answers 200.", "", {(): is_healthy(status)})
    yield _gauge("broker_connected", "1 while the broker is connected.", "", {(): status.broker_connected})
    raised = Counter((alarm.code, alarm.severity) for alarm in status.alarms)
    yield _gauge(
        "alarms",
        "Alarms that are raised now.",
        "code severity",
        {(code, severity): raised[code, severity] for code in get_args(AlarmCode) for severity in SEVERITIES},
    )
    yield _gauge("time_seconds", "The daemon's clock.", "", {(): status.time.timestamp()})
    for name, meaning, moment in (
        ("last_tick", "When the scheduler last ran.", status.last_tick),
        ("next_run", "When the next nightly plan is due.", status.next_run),
        ("weather_fetched", "When a good forecast last came.", status.weather_fetched_at),
    ):
        yield _gauge(f"{name}_timestamp_seconds", meaning, "", {(): moment.timestamp()} if moment else {})


def _dispatch(status: Status) -> Iterator[Metric]:
    """What was not measured has no sample."""
    source = status.setpoints and status.setpoints.source
    sources: dict[tuple[str, ...], float] = {(each,): each == source for each in get_args(Source)}
    yield _gauge("setpoint_source", "1 for the source of the setpoints in force.", "source", sources)
    if demand := status.demand:
        powers_kw = demand.model_dump(include={f"{kind}_kw" for kind in DEMANDS}, exclude_none=True)
        watts: dict[tuple[str, ...], float] = {(key.removesuffix("_kw"),): 1000 * kw for key, kw in powers_kw.items()}
        yield _gauge("demand_watts", "Import by the quarter hour, and the contract's limit.", "kind", watts)
        month_gap_s = QUARTER_S * demand.month_gaps
        gaps_s: dict[tuple[str, ...], float] = {("quarter",): demand.quarter_gap_s, ("month",): month_gap_s}
        yield _gauge("demand_gap_seconds", "Time for which import was not measured.", "span", gaps_s)


def _devices(status: Status) -> Iterator[Metric]:
    """A reading that is no longer fresh has no sample."""

    def known(values: Mapping[str, float | None], factor: float = 1) -> dict[tuple[str, ...], float]:
        return {(name,): factor * value for name, value in values.items() if value is not None}

    now, devices = status.time, {each.device: each for each in status.devices}.items()
    orders_kw = {name: each.order_kw for name, each in devices}
    yield _gauge("order_watts", "The setpoint in force.", "device", known(orders_kw, 1000))
    powers_kw = {name: fresh(each.power_kw, now) for name, each in devices}
    yield _gauge("power_watts", "Measured power.", "device", known(powers_kw, 1000))
    levels = {name: fresh(each.soc, now) for name, each in devices}
    yield _gauge("level_ratio", "A store's measured level, as a share of its capacity.", "device", known(levels))
    heard = {name: each.heard_at.timestamp() for name, each in devices if each.heard_at}
    yield _gauge("heard_timestamp_seconds", "When the device last sent a reading.", "device", known(heard))
    loads_kw = {key.removesuffix("_kw"): fresh(each, now) for key, each in status.loads.items() if key.endswith("_kw")}
    yield _gauge("load_watts", "What the meters of loads, PV and wind read.", "meter", known(loads_kw, 1000))


def _plans(status: Status, today: dt.date) -> Iterator[Metric]:
    days = {"today": plan_for(status, today), "tomorrow": plan_for(status, today + dt.timedelta(days=1))}
    plans = {day: plan for day, plan in days.items() if plan}
    yield _gauge("plan_stored", "1 if the day has a plan.", "day", {(day,): day in plans for day in days})
    yield _gauge(
        "plan_delivered",
        "1 if the broker has taken the day's newest plan.",
        "day",
        {(day,): bool(plan and plan.delivered_at) for day, plan in days.items()},
    )
    yield _gauge(
        "plan_live",
        "1 if controllers act on the day's plan, 0 if it is a shadow plan.",
        "day",
        {(day,): plan.mode == "live" for day, plan in plans.items()},
    )
    yield _gauge(
        "plan_created_timestamp_seconds",
        "When the day's newest plan was made.",
        "day",
        {(day,): plan.created_at.timestamp() for day, plan in plans.items()},
    )
    yield _gauge(
        "plan_quality",
        "1 for the quality of the day's plan.",
        "day quality",
        {(day, quality): plan.quality == quality for day, plan in plans.items() for quality in get_args(Quality)},
    )
    yield _gauge(
        "acknowledgement",
        "1 for each controller's answer to the day's plan.",
        "day device status",
        {
            (day, ack.device, answer): ack.status == answer
            for day, plan in plans.items()
            for ack in plan.acknowledgements
            for answer in ANSWER_LEVELS
        },
    )
