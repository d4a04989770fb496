"""What the charts say, in English and Traditional Chinese."""

from typing import Literal

Language = Literal["en", "zh-Hant"]

# Carriers, kinds and flows. No unit may take one of these names, except that of its own kind.
NAMES: dict[str, tuple[str, str]] = {
    "electric": ("Electricity", "電力"),
    "heat": ("Heat", "熱能"),
    "cooling": ("Cooling", "冷能"),
    "gas_turbine": ("Gas turbine", "燃氣渦輪機"),
    "gas_boiler": ("Gas boiler", "燃氣鍋爐"),
    "heat_pump": ("Heat pump", "熱泵"),
    "absorption_chiller": ("Absorption chiller", "吸收式冰水機"),
    "electric_chiller": ("Electric chiller", "電力式冰水機"),
    "gas_chiller": ("Gas chiller", "直燃式冰水機"),
    "battery": ("Battery", "儲能電池"),
    "heat_store": ("Heat store", "儲熱槽"),
    "cold_store": ("Cold store", "儲冷槽"),
    "grid": ("Grid", "電網"),
    "pv": ("Solar", "太陽光電"),
    "wind": ("Wind", "風力"),
    "renewables": ("Renewables", "再生能源"),
    "recovered": ("Turbine heat", "渦輪機回收熱"),
    "vented": ("Vented", "排熱"),
    "curtailed": ("Curtailed", "棄電"),
    "unserved": ("Unserved", "未供應"),
}
WORDS = NAMES | {
    "load": ("Load", "負載"),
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
    "diagram": ("The plant's flows now, in kW", "目前的能源流向（kW）"),
    "now": ("now", "現在"),
    "sinks": (
        "Above zero is what supplies a carrier. Below is what takes it, besides the load.",
        "零線以上為供應，以下為負載以外的去向。",
    ),
}


def word(key: str, language: Language) -> str:
    english, chinese = WORDS[key]
    return english if language == "en" else chinese


def label(name: str, language: Language) -> str:
    """What a device, carrier or flow is called. A name that the site gave to a unit stays as it is."""
    return word(name, language) if name in NAMES else name
