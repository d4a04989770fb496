"""The backtest: plan each day on what was known, settle it against the actuals, and compare with simpler control."""
