"""The backtest: plan each day on what was known, settle it against what came, and compare with simpler control."""
