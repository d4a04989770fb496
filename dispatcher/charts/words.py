"""What the charts say, in English and Traditional Chinese."""

from typing import Literal

Language = Literal["en", "zh-Hant"]

WORDS: dict[str, tuple[str, str]] = {
    "electric": ("Electricity", "電力"),
    "heat": ("Heat", "熱能"),
    "cooling": ("Cooling", "冷能"),
    "gas_turbine": ("Gas turbine", "燃氣渦輪機"),
    "gas_boiler": ("Gas boiler", "燃氣鍋爐"),
    "absorption_chiller": ("Absorption chiller", "吸收式冰水機"),
    "electric_chiller": ("Electric chiller", "電力式冰水機"),
    "battery": ("Battery", "儲能電池"),
    "heat_store": ("Heat store", "儲熱槽"),
    "grid": ("Grid", "電網"),
    "pv": ("Solar", "太陽光電"),
    "wind": ("Wind", "風力"),
    "renewables": ("Solar and wind", "太陽光電與風力"),
    "recovered": ("Turbine heat", "渦輪機回收熱"),
    "vented": ("Vented", "排熱"),
    "curtailed": ("Curtailed", "棄電"),
    "load": ("Load", "負載"),
    "unserved": ("Unserved", "未供應"),
    "planned": ("Planned", "計畫值"),
    "measured": ("Measured", "實測值"),
    "measured_load": ("Measured load", "實測負載"),
    "levels": ("Store levels", "儲能存量"),
    "of_capacity": ("% of capacity", "容量百分比"),
    "price": ("Price", "電價"),
    "per_kwh": ("per kWh", "每度"),
    "buy_price": ("Buying", "購電"),
    "sell_price": ("Selling", "售電"),
    "idle": ("no load", "無負載"),
    "now": ("now", "現在"),
    "sinks": (
        "Below zero: charging, selling, what the chillers draw, and what is vented or curtailed.",
        "零線以下為充能、售電、冰水機耗用，以及排熱或棄電。",
    ),
}


def word(key: str, language: Language) -> str:
    english, chinese = WORDS[key]
    return english if language == "en" else chinese
