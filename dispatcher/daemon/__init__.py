"""The service behind `dispatcher run`. `service.Daemon` joins the parts, and is the place to start reading."""
