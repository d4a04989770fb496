"""Day-ahead load forecasts, out of sample: python -m benchmarks.loads

Each day from 5 February is forecast from what was known at 21:00 the evening before, with that day's own temperature.
The figures are the mean absolute error over the mean.
"""

import argparse
import sys
import time
from datetime import date
from pathlib import Path

import pandas as pd

from forecasts.calendar import Holidays
from forecasts.loads.file import read_loads
from forecasts.loads.learn import forecast_loads
from forecasts.loads.typical import TypicalLoads
from forecasts.loads.units import LOADS
from tests.support.made_up_sites import SITES

CAMPUS = Path(__file__).resolve().parents[2] / "shared" / "data" / "loads" / "campus_2019.csv"
TARGETS = pd.Series([7.0, 33.0, 32.0], index=LOADS)
FIRST_DAY = date(2019, 2, 5)


def forecasts(history, holidays, *, every=1, kept_days=None, with_temperature=True):
    """The forecast hours, and the CPU time of one forecast."""
    days = [day for when, day in history.groupby(history.index.date) if when >= FIRST_DAY][::every]
    hours, start = [], time.process_time()
    for day in days:
        known_at = day.index[0] - pd.Timedelta(hours=3)
        past = history if kept_days is None else history[known_at - pd.Timedelta(days=kept_days) :]
        air_c = day["temperature_c"] if with_temperature else None
        forecast = forecast_loads(past, day.index, air_c, known_at=known_at, typical=TypicalLoads(), holidays=holidays)
        hours.append(forecast.hours)
    return pd.concat(hours), (time.process_time() - start) / len(days)


def error(history, forecast):
    measured = history.loc[forecast.index, list(LOADS)]
    return 100 * (forecast[list(LOADS)] - measured).abs().sum() / measured.sum()


def show(label, figures):
    print(f"{label:<52}" + "".join(f"{'-':>10}" if pd.isna(x) else f"{x:>8.1f} %" for x in figures), flush=True)


def heading(title):
    print(f"\n{title:<52}{'electric':>10}{'heat':>10}{'cooling':>10}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campus", type=Path, default=CAMPUS, help="campus_2019.csv")
    campus = read_loads(parser.parse_args().campus, "Asia/Taipei").hours
    forecast, cpu_s = forecasts(campus, Holidays())
    reached = error(campus, forecast)
    heading(f"Campus in Kitakyushu, {len(forecast) // 24} days")
    show("baseline: same hour last week", error(campus, campus.shift(168).loc[forecast.index]))
    show("target", TARGETS)
    show("ours, Taiwan's holidays (the default; judged)", reached)
    show("ours, Japan's holidays (the campus's own)", error(campus, forecasts(campus, Holidays("JP"))[0]))
    show("ours, without temperature", error(campus, forecasts(campus, Holidays(), with_temperature=False)[0]))
    for kept_days in (28, 10, 3):
        short, _ = forecasts(campus, Holidays(), kept_days=kept_days)
        show(f"ours, from only {kept_days} days of history", error(campus, short))
    heading("Made-up sites, every third day")
    for name, site in SITES.items():
        history, holidays = site()
        forecast, _ = forecasts(history, holidays, every=3)
        show(f"{name}: same hour last week", error(history, history.shift(168).loc[forecast.index]))
        show(f"{name}: ours", error(history, forecast))
    met = (reached <= TARGETS).all()
    print(f"\nOne forecast takes {1000 * cpu_s:.0f} ms of CPU on average. Targets {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
