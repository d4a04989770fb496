"""What the 3-day forecast is like, for the code that reads it and the code that imitates it."""

SLOT_H = 3  # wind and the weather code come this many hours apart
TOP_WIND_M_S = 11  # a higher speed is given only as ">= 11"
