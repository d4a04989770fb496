"""`dispatcher init`."""

import datetime as dt
import tomllib
from pathlib import Path

from dispatcher.cli.common import Example, ExampleOption, FolderArgument, command_line, write_new

SAMPLE_NAME = "sample-loads.csv"
DAYS_BEFORE, DAYS_AFTER = 28, 14


def init(folder: FolderArgument = Path(), example: ExampleOption = Example.VILLAGE) -> None:
    """Write a commented config.toml and a made-up sample load file."""
    from dispatcher.config.template import config_text

    config_path, sample_path = folder / "config.toml", folder / SAMPLE_NAME
    write_new(folder, {config_path.name: config_text(example), sample_path.name: _sample_text(example)})
    print(f"Wrote {config_path}: the example {example}, to edit.")
    print(f"Wrote {sample_path}: made-up loads, in the form that yours should have.")
    print("Plan tomorrow from the sample, with no key and no broker:")
    print(" ", command_line("plan", "--config", str(config_path), "--loads", str(sample_path)))


def _sample_text(example: str) -> str:
    """The weeks around today, with PV and wind, so that `plan --loads` works at once."""
    import pandas as pd

    from dispatcher.config import Config, site
    from dispatcher.config.template import config_text
    from dispatcher.planning.renewables import modelled_kw
    from forecasts.climate import climate_weather
    from forecasts.loads.sample import SAMPLE_LOADS

    config = Config.model_validate(tomllib.loads(config_text(example)))
    first = dt.datetime.now(config.zone).date() - dt.timedelta(days=DAYS_BEFORE)
    hours = pd.date_range(first, periods=24 * (DAYS_BEFORE + DAYS_AFTER), freq="h", tz=config.zone)
    weather = climate_weather(site.location(config), hours)
    temperature = weather.hours["temperature_c"]
    table = SAMPLE_LOADS[example](hours, temperature)[["electric_kw", "heat_kw", "cooling_kw"]].assign(
        **{f"{source}_kw": modelled_kw(config, source, weather) for source in config.renewable_sources},
        temperature_c=temperature,
        note="made-up sample",
    )
    table.insert(0, "timestamp", [hour.isoformat() for hour in hours])
    return table.to_csv(index=False, float_format="%.1f", lineterminator="\n")
