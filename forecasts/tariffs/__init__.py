"""What electricity costs and earns in each hour."""

from forecasts.tariffs.periods import Period
from forecasts.tariffs.tariff import PRESETS, Prices, Tariff

__all__ = ["PRESETS", "Period", "Prices", "Tariff"]
