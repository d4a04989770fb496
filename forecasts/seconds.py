"""Lengths of time, in seconds. The configuration imports this module, so it imports nothing."""

QUARTER_S = 900
HOUR_S = 3600
DAY_S = 86_400
