"""The control-room page, `/healthz` and `/metrics`."""
