"""The commented configurations that ship with the package."""

from importlib.resources import files

TEMPLATES = {"village": "template.toml", "hospital": "template-hospital.toml"}


def config_text(example: str = "village") -> str:
    """An example site, as `init` writes it. The village is the reference site."""
    return files("dispatcher.config").joinpath(TEMPLATES[example]).read_text(encoding="utf-8")
