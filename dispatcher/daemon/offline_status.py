"""The daemon's status as another process finds it, from the lock, the last report and the journal."""

import datetime as dt
from contextlib import closing

from dispatcher.config import Config
from dispatcher.config.times import DAY, apart_s, due_dates, today
from dispatcher.daemon.alarms import Finding, finding, stopped_alarm
from dispatcher.journal import Journal
from dispatcher.journal.lock import daemon_running, last_report
from dispatcher.journal.standing import known_actions, reported_actions
from dispatcher.records.operator import Standing
from dispatcher.records.status import PlanStatus, Status, next_run

STALE_REPORT_S = 60


def offline_status(config: Config, now: dt.datetime) -> Status:
    """Creates and changes nothing. Only a held lock counts as `online`, whatever the last report said."""
    now = config.site_time(now).replace(microsecond=0)
    running, report = daemon_running(config.journal.path), last_report(config.journal.path)
    if report and not running and report.site != config.site.id:
        report = None
    alarms = list(report.alarms if report else ()) if running else [stopped_alarm(report.time if report else now)]

    def add(found: Finding) -> None:
        if all(alarm.code != found.code for alarm in alarms):
            alarms.insert(0, found.alarm(now))

    dates = [today(config, now), today(config, now) + DAY]
    plans = [plan for plan in report.plans if plan.date in dates] if report else []
    try:
        stored, actions = _stored_plans(config, dates, now), known_actions(config)
    except OSError as error:
        add(finding("journal_failing", "journal_unreadable", critical=True, detail=error))
        actions = reported_actions(config)
    else:
        # Of equal revisions the last counts: a running daemon knows more than its journal, and a dead one less.
        plans = stored + plans if running else plans + stored
    newest = {plan.date: plan for plan in sorted(plans, key=lambda plan: plan.revision)}
    reporting = report is not None and report.state == "online" and apart_s(report.time, now) <= STALE_REPORT_S
    if running and not reporting:
        add(finding("scheduler_stuck", "not_reporting", critical=True))
    if not running and (missing := [str(date) for date in due_dates(config, now) if date not in newest]):
        add(finding("no_plan", "no_planner", critical=True, dates=" or ".join(missing)))
    standing = Standing.of(actions, now)
    known = report or Status(state="offline", site=config.site.id, mode=config.operation.mode, time=now, healthy=False)
    return known.model_copy(
        update={
            "state": "online" if running else "offline",
            "mode": known.mode if running else config.operation.mode,
            "time": now,
            "healthy": running and reporting and known.healthy,
            "alarms": tuple(alarms),
            "plans": tuple(newest[date] for date in sorted(newest)),
            "pause": standing.pause,
            "overrides": standing.orders,
            "next_run": known.next_run if running and reporting else next_run(config, now),
            "broker_connected": running and known.broker_connected,
            **({} if running and reporting else {"setpoints": None, "devices": (), "loads": {}, "demand": None}),
        }
    )


def _stored_plans(config: Config, dates: list[dt.date], now: dt.datetime) -> list[PlanStatus]:
    journal = Journal.read_only(config.journal.path)
    if journal is None:
        return []
    with closing(journal):
        plans = [plan for plan in map(journal.latest_plan, dates) if plan and plan.site == config.site.id]
        return [status for plan in plans if (status := journal.plan_status(plan.plan_id, now))]
