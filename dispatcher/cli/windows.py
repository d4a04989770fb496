"""An override's `--from`, `--for` and `--until`."""

import datetime as dt
import re

from dispatcher.config import Config
from dispatcher.config.times import DAY, today
from forecasts.errors import InputError

LONGEST = 366 * DAY
_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "m": 60, "s": 1}
_PART = rf"(\d{{1,9}}(?:\.\d+)?)\s*({'|'.join(_SECONDS)})\s*"


def read_window(
    config: Config, start: str | None, span: str | None, until: str | None, now: dt.datetime
) -> tuple[dt.datetime, dt.datetime]:
    """From now at the earliest, in site time. A time of day means the first such window that is not over.

    That may have begun yesterday, unless it lasts a day or more: then yesterday's would never be over.
    """
    if (span is None) == (until is None):
        raise InputError("An override needs an end: give one of --for, such as 3h, and --until, such as 17:30.")
    now = now.astimezone(dt.UTC).replace(microsecond=0)
    yesterday = today(config, now) - DAY
    for date in (yesterday, yesterday + DAY, yesterday + 2 * DAY):
        begin = now if start is None else _moment(config, "--from", start, date, now)
        if until is None:
            end = begin + _span(span or "")
        elif (end := _moment(config, "--until", until, today(config, begin), now)) <= begin:
            end = _moment(config, "--until", until, today(config, begin) + DAY, now)
        if end > max(begin, now) and (date != yesterday or _is_under_a_day(config, begin, end)):
            return config.site_time(max(begin, now)), config.site_time(end)
    fault = "is past" if end <= now else "is not after its start"
    raise InputError(f"The override's end, {config.site_time(end):%Y-%m-%d %H:%M} in site time, {fault}.")


def _is_under_a_day(config: Config, begin: dt.datetime, end: dt.datetime) -> bool:
    """Both in hours and on the site's clock, which may be put forward or back in between."""
    return max(end - begin, config.site_time(end) - config.site_time(begin)) < DAY


def _moment(config: Config, option: str, text: str, date: dt.date, now: dt.datetime) -> dt.datetime:
    written = text.strip()
    if clock := re.fullmatch(r"(\d\d?)(:\d\d.*)", written):
        written = f"{date + DAY}T00:00" if written == "24:00" else f"{date}T{clock[1]:0>2}{clock[2]}"
    try:
        moment = config.site_time(dt.datetime.fromisoformat(written)).astimezone(dt.UTC).replace(microsecond=0)
    except (ValueError, OverflowError):
        raise InputError(f"{option} {text!r} is not a time. Write it as 17:30 or 2027-01-31T17:30.") from None
    if abs(moment - now) > LONGEST:
        raise InputError(f"{option} {text} is more than a year away. Check its year.")
    return moment


def _span(text: str) -> dt.timedelta:
    written = text.strip().lower()
    seconds = round(sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_PART, written)))
    if not (re.fullmatch(f"({_PART})+", written) and 0 < seconds <= LONGEST.total_seconds()):
        raise InputError(f"--for {text!r} is not a span of up to a year. Write it as 45m, 3h, 1h30m or 2d.")
    return dt.timedelta(seconds=seconds)
