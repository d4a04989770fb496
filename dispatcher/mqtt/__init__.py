"""What travels over MQTT, and the link to the broker."""
