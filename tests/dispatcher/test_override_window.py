"""When an override with a time of day begins and ends, through the command."""

import datetime as dt
import json
from functools import partial

import pytest

from dispatcher.cli import desk
from tests.support.site import write_site


@pytest.mark.parametrize(
    ("clock", "options", "window"),
    [
        ("01:00", "--from 22:00 --until 06:00", "09 01:00 to 09 06:00"),
        ("01:00", "--from 22:00 --for 8h", "09 01:00 to 09 06:00"),
        ("01:00", "--from 22:00 --until 2027-03-09T06:00", "09 01:00 to 09 06:00"),
        ("01:00", "--from 22:00 --for 3h", "09 22:00 to 10 01:00"),
        ("06:00", "--from 22:00 --until 06:00", "09 22:00 to 10 06:00"),
        ("01:00", "--from 22:00 --for 2d", "09 22:00 to 11 22:00"),
        ("01:00", "--from 22:00 --until 22:00", "09 22:00 to 10 22:00"),
        ("01:00", "--from 22:00 --until 2027-03-10T06:00", "09 22:00 to 10 06:00"),
    ],
)
def test_last_nights_window_counts_until_it_is_over(command, monkeypatch, tmp_path, clock, options, window):
    now = dt.datetime.fromisoformat(f"2027-03-09T{clock}+08:00")
    monkeypatch.setattr(desk, "Desk", partial(desk.Desk, now=now))
    write_site(tmp_path)
    command("override", "battery", "--out", "--reason", "repair", *options.split())  # stored, though no broker answers
    status, output, _ = command("override", "--list", "--json")
    (order,) = json.loads(output)
    start, end = (dt.datetime.fromisoformat(order[key]).astimezone(now.tzinfo) for key in ("start", "end"))
    assert (status, f"{start:%d %H:%M} to {end:%d %H:%M}") == (0, window)
