"""Mosquitto with the configuration and the ACL in deploy/."""

from pathlib import Path

from tests.support.broker import Mosquitto

DEPLOY = Path(__file__).parents[2] / "deploy"


class ShippedMosquitto(Mosquitto):
    """Only the port and the container's paths are changed."""

    def __init__(self, folder, *devices):
        names = ("dispatcher", "battery", "grid", "loads", "viewer", *devices)
        super().__init__(folder, users={name: f"{name}-password" for name in names})

    def configuration(self):
        text = (DEPLOY / "mosquitto" / "mosquitto.conf").read_text()
        for shipped, here in {
            "listener 1883": f"listener {self.port} {self.host}",
            "/run/secrets/mosquitto_passwords": self.write_passwords(),
            "/mosquitto/config": DEPLOY / "mosquitto",
            "/mosquitto/data": self.folder,
        }.items():
            assert shipped in text
            text = text.replace(shipped, str(here))
        return text

    def shut_down(self):
        """As `docker compose stop` does."""
        self._process.terminate()
        self._process.wait()
