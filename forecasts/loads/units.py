"""The columns of a load file, and the units that a site may keep them in."""

LOADS = ("electric_kw", "heat_kw", "cooling_kw")
OUTPUTS = ("pv_kw", "wind_kw")
TEMPERATURE = "temperature_c"
VALUES = (*LOADS, *OUTPUTS, TEMPERATURE)
COLUMNS = ("timestamp", "date", "time", *VALUES)  # what a site's own column names can be mapped to

_BTU_PER_HOUR_KW = 1055.05585262 / 3.6e6  # the International Table Btu
_KCAL_PER_HOUR_KW = 4.1868 / 3600

# Units of power, and the kW in one of each.
UNITS = {
    "W": 0.001,
    "kW": 1.0,
    "MW": 1000.0,
    "RT": 12_000 * _BTU_PER_HOUR_KW,  # the US refrigeration ton, in which Taiwan's chillers are rated
    "Btu/h": _BTU_PER_HOUR_KW,
    "kBtu/h": 1e3 * _BTU_PER_HOUR_KW,
    "MMBtu/h": 1e6 * _BTU_PER_HOUR_KW,
    "kcal/h": _KCAL_PER_HOUR_KW,
    "Mcal/h": 1e3 * _KCAL_PER_HOUR_KW,
    "MJ/h": 1 / 3.6,
    "GJ/h": 1000 / 3.6,
}
