"""What all sections share: strictness, and the kinds of value."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo


def _no_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("write a number here, not true or false")
    return value


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    if path == Path():
        raise ValueError("give a file's path, or leave the key out")
    if min(str(path)) < " ":
        raise ValueError("in double quotes a backslash starts an escape, such as a tab: use single quotes")
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise ValueError("this system's locale cannot spell that path: set PYTHONUTF8=1 in the environment") from None
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / (Path.home().joinpath(*path.parts[1:]) if path.parts[0] == "~" else path)


# The ceiling catches a wrong unit or a slip of the hand, and keeps the solvers' numbers well scaled.
Number = Annotated[float, Field(ge=-1e7, le=1e7), BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_no_truth_value)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(ge=0.01, le=1)]
Hour = Annotated[Whole, Field(ge=0, le=24)]
Port = Annotated[Whole, Field(ge=1, le=65535)]
FilePath = Annotated[Path, AfterValidator(_from_config_folder)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
    )
