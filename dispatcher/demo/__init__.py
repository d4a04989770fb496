"""The whole service on loopback, with a broker, a weather server and controllers of its own, on made-up data."""
