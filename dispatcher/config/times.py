"""Dates and spans on a clock that may jump either way."""

import datetime as dt

from dispatcher.config import Config

DAY = dt.timedelta(days=1)


def midnight(config: Config, date: dt.date) -> float:
    """When a date begins at the site, in Unix seconds."""
    return dt.datetime.combine(date, dt.time(), config.zone).timestamp()


def utc_time(unix_time: float) -> dt.datetime:
    return dt.datetime.fromtimestamp(unix_time, dt.UTC)


def apart_s(one: dt.datetime, other: dt.datetime) -> float:
    """The seconds between two moments, in either order, so that no wait is stretched by a clock that was set back."""
    return abs(one.timestamp() - other.timestamp())


def today(config: Config, now: dt.datetime) -> dt.date:
    return config.site_time(now).date()


def planning_time(config: Config, date: dt.date) -> dt.datetime:
    """When `date` falls due: `schedule.plan_at` on the day before."""
    return dt.datetime.combine(date - DAY, config.schedule.plan_at, config.zone).astimezone(dt.UTC)


def due_dates(config: Config, now: dt.datetime) -> list[dt.date]:
    """Today and, after `schedule.plan_at`, tomorrow."""
    date = today(config, now)
    return [date, date + DAY] if now >= planning_time(config, date + DAY) else [date]
