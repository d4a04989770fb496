"""The load history: the file, and the meters' telemetry where the file has nothing."""

import pandas as pd

from dispatcher.config import Config, site
from dispatcher.records.readings import LOAD_COLUMNS
from forecasts.loads.file import LoadTable, as_loads
from forecasts.loads.units import LOADS

HOURS_TO_REPLACE_A_SAMPLE = 7 * 24
TELEMETRY = "the meters' telemetry"


def with_telemetry(config: Config, file: LoadTable | None, measured: pd.DataFrame) -> LoadTable | None:
    """Telemetry fills what the file lacks: an operator corrects an hour by putting it in the file."""
    measured = measured[[name for name in LOAD_COLUMNS if name in LOADS or measured[name].notna().any()]]
    known = measured.dropna(how="all").index
    if known.empty:
        return file
    measured = as_loads(measured.loc[known[0] : known[-1]], site.load_format(config), site.plant_facts(config))
    if file is None or (file.made_up and len(measured.dropna(subset=list(LOADS))) >= HOURS_TO_REPLACE_A_SAMPLE):
        return LoadTable(measured, TELEMETRY)
    hours = file.hours.combine_first(measured).asfreq("h")
    return LoadTable(hours, file.source, file.notes, file.made_up)
