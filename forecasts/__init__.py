"""The outside world as hourly series: weather, renewable output, loads and prices."""
