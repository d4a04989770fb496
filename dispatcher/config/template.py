"""The commented configuration that ships with the package."""

from importlib.resources import files


def config_text() -> str:
    """The reference site, as `init` writes it."""
    return files("dispatcher.config").joinpath("template.toml").read_text(encoding="utf-8")
