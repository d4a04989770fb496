"""How reading and forecasting report what is wrong, and what they had to substitute."""

from dataclasses import dataclass


class InputError(ValueError):
    """Something that a user gave cannot be used. The message names the file, the place and the fix."""


@dataclass(frozen=True)
class Note:
    """A substitution, repair or omission. It becomes a warning of the plan, and may make the plan `degraded`."""

    code: str
    message: str
    degrades: bool = False
