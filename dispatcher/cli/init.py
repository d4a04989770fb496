"""`dispatcher init`."""

import datetime as dt
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from dispatcher.cli.common import command_line
from forecasts.errors import InputError

SAMPLE_NAME = "sample-loads.csv"
DAYS_BEFORE, DAYS_AFTER = 28, 14


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write. Default: here.")] = Path(),
) -> None:
    """Write a commented config.toml and a made-up sample load file."""
    from dispatcher.config.template import config_text

    config_path, sample_path = folder / "config.toml", folder / SAMPLE_NAME
    for path in (config_path, sample_path):
        if path.exists():
            raise InputError(f"{path} exists, and init overwrites nothing. Name another folder, or move the file.")
    contents = {config_path: config_text(), sample_path: _sample_text()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in contents.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{folder}: cannot write there ({error.strerror}). Name another folder.") from None
    print(f"Wrote {config_path}: the reference site, to edit.")
    print(f"Wrote {sample_path}: made-up loads, in the form that yours should have.")
    print("Plan tomorrow from the sample, with no key and no broker:")
    print(" ", command_line("plan", "--config", str(config_path), "--loads", str(sample_path)))


def _sample_text() -> str:
    """The weeks around today, with PV and wind, so that `plan --loads` works at once."""
    import pandas as pd

    from dispatcher.config import Config, site
    from dispatcher.config.template import config_text
    from dispatcher.planning.renewables import modelled_kw
    from forecasts.climate import climate_weather
    from forecasts.loads.sample import sample_loads

    config = Config.model_validate(tomllib.loads(config_text()))
    first = dt.datetime.now(config.zone).date() - dt.timedelta(days=DAYS_BEFORE)
    hours = pd.date_range(first, periods=24 * (DAYS_BEFORE + DAYS_AFTER), freq="h", tz=config.zone)
    weather = climate_weather(site.location(config), hours)
    temperature = weather.hours["temperature_c"]
    table = sample_loads(hours, temperature)[["electric_kw", "heat_kw", "cooling_kw"]].assign(
        pv_kw=modelled_kw(config, "pv", weather),
        wind_kw=modelled_kw(config, "wind", weather),
        temperature_c=temperature,
        note="made-up sample",
    )
    table.insert(0, "timestamp", [hour.isoformat() for hour in hours])
    return table.to_csv(index=False, float_format="%.1f", lineterminator="\n")
