"""What can honestly be put in place of the readings that a station missed."""

import numpy as np
import pandas as pd

from forecasts.errors import Note
from forecasts.sky import bridge_cloud, bridge_ghi, ghi_of_codes, ghi_of_sunshine, observed_codes
from forecasts.sun import Sun, sun_over
from forecasts.weather import QUANTITIES, Floats, Location, Remark, bridge, with_gaps

_SHORT_GAP_H = 3
_BROAD_DAYLIGHT_W_M2 = 200
_DEAD_SENSOR_H = 6


def fill_gaps(observed: pd.DataFrame, location: Location) -> tuple[pd.DataFrame, list[Remark]]:
    """The observations with short gaps filled and irradiance estimated, and a note on each kind of repair."""
    hours = with_gaps(pd.DatetimeIndex(observed.index))
    columns = {str(name): values.to_numpy(dtype=float) for name, values in observed.reindex(hours).items()}
    has_row = hours.isin(observed.index)
    remarks = []

    def fill(name: str, estimate: Floats, code: str, message: str) -> None:
        filled = np.isnan(columns[name]) & ~np.isnan(estimate)
        columns[name] = np.where(filled, estimate, columns[name])
        if filled.any():
            remarks.append(Remark(Note(code, message), hours[filled], name))

    for name in ("temperature_c", "wind_m_s"):
        message = f"A short gap in the station's {QUANTITIES[name]} was filled in from the hours around it."
        bridged = bridge(columns[name], _SHORT_GAP_H)
        # A file's first or last row has a neighbour on one side only.
        held = pd.Series(bridged).ffill(limit=1).bfill(limit=1).to_numpy()
        fill(name, np.where(has_row, held, bridged), "station_gap", message)

    sun = sun_over(location, hours)
    ghi = columns["ghi_w_m2"]
    dead = _dead_sensor(ghi, sun, hours)
    if dead.any():
        message = "The station's radiation is zero all day, which was taken for a fault."
        remarks.append(Remark(Note("station_value", message), hours[dead], "ghi_w_m2"))
    columns["ghi_w_m2"] = np.where(np.isnan(ghi) & (sun.hourly_clear_ghi_w_m2 == 0), 0, np.where(dead, np.nan, ghi))

    estimated = "The station gives no radiation, so it was estimated from its {}."
    fill("ghi_w_m2", ghi_of_sunshine(columns["sunshine_h"], sun), "radiation_estimated", estimated.format("sunshine"))
    codes = observed_codes(bridge_cloud(columns["cloud_tenths"]), columns["rain_mm"])
    fill("ghi_w_m2", ghi_of_codes(codes, sun), "radiation_estimated", estimated.format("cloud and rain"))
    message = "A short gap in the station's radiation was filled in from the sky of the hours around it."
    fill("ghi_w_m2", bridge_ghi(columns["ghi_w_m2"], sun, _SHORT_GAP_H), "station_gap", message)

    table = pd.DataFrame(columns, index=hours)
    kept = has_row | table["temperature_c"].notna().to_numpy()
    return table[kept], remarks


def _dead_sensor(ghi_w_m2: Floats, sun: Sun, hours: pd.DatetimeIndex) -> np.typing.NDArray[np.bool_]:
    """The daylight of days that read zero throughout. Even a typhoon lets some light through."""
    clear = sun.hourly_clear_ghi_w_m2
    days = pd.Series(np.where(clear > _BROAD_DAYLIGHT_W_M2, ghi_w_m2, np.nan)).groupby(hours.date)
    return np.asarray((days.transform("max") == 0) & (days.transform("count") >= _DEAD_SENSOR_H) & (clear > 0))
