"""The load history: the file, and the meters' telemetry where the file has nothing."""

import pandas as pd

from dispatcher.records.readings import LOAD_COLUMNS
from forecasts.loads.file import LoadTable
from forecasts.loads.units import LOADS

HOURS_TO_REPLACE_A_SAMPLE = 7 * 24
TELEMETRY = "the meters' telemetry"


def with_telemetry(file: LoadTable | None, measured: pd.DataFrame) -> LoadTable | None:
    """Telemetry fills what the file lacks: an operator corrects an hour by putting it in the file."""
    measured = measured[[name for name in LOAD_COLUMNS if name in LOADS or measured[name].notna().any()]]
    known = measured.dropna(how="all").index
    if known.empty:
        return file
    measured = measured.loc[known[0] : known[-1]]
    if file is None or (file.made_up and len(measured.dropna(subset=list(LOADS))) >= HOURS_TO_REPLACE_A_SAMPLE):
        return LoadTable(measured, TELEMETRY)
    hours = file.hours.combine_first(measured).asfreq("h")
    return LoadTable(hours, file.source, file.notes, file.made_up)
