"""A site's configuration: its sections, and how they are read."""

from dispatcher.config.loading import load_config
from dispatcher.config.model import Config

__all__ = ["Config", "load_config"]
