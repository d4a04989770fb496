"""The dispatch service: configuration, planner, journal, MQTT, daemon, replay and the control-room page."""

__version__ = "0.1.0"
