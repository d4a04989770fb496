"""Secrets, from the environment or from the file that NAME_FILE points to."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from forecasts.errors import InputError


def read_secret(
    name: Literal["CWA_API_KEY", "MQTT_PASSWORD", "NOTIFY_URLS"], environment: Mapping[str, str] = os.environ
) -> str | None:
    """The secret, or `None` when it is unset or empty."""
    value, path = environment.get(name), environment.get(f"{name}_FILE")
    if value and path:
        raise InputError(f"{name} and {name}_FILE are both set. Unset one of them.")
    if not path:
        return value or None
    # The path is not repeated: the usual slip is to put the secret itself in the variable.
    try:
        return Path(path).read_text(encoding="utf-8-sig").strip("\r\n") or None
    except OSError as error:
        raise InputError(
            f"{name}_FILE: cannot read its file ({error.strerror}). Point it at the secret's file."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{name}_FILE: its file is not UTF-8 text. Save it as UTF-8.") from None
