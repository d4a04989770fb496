"""What electricity costs and earns in each hour. `billing` has the monthly charges of a contract."""

from forecasts.tariffs.contract import Contract
from forecasts.tariffs.periods import Period
from forecasts.tariffs.tariff import PRESETS, Prices, Tariff

__all__ = ["PRESETS", "Contract", "Period", "Prices", "Tariff"]
