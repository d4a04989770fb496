"""What the daemon's parts share so that a reload can reach them."""

from dispatcher.config import Config


class Configured:
    """A part that looks at its configuration afresh each time, so that another can take its place."""

    _config: Config

    def reconfigure(self, config: Config) -> None:
        self._config = config
