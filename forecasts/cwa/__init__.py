"""The township forecasts of Taiwan's Central Weather Administration (CWA): fetching them, and reading them."""
