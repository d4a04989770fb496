"""A table of text cells that remembers where each row stood in its file."""

import unicodedata
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import pandas as pd

from forecasts.errors import InputError


class UnsettledError(InputError):
    """These rows can be read in two ways. Other rows of the table may show which."""


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """What is left of a column's name without case, spaces and punctuation: `Electric (kW)` is `electric_kw`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def quoted(text: str) -> str:
    """A cell as a message shows it: short, and with control characters spelled out."""
    return repr(text if len(text) <= 40 else text[:40] + "...")


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    title: str  # whatever stands above the header
    header_row: int
    cells: pd.DataFrame  # stripped strings, indexed by row number as a spreadsheet shows it
    delimiter: str | None  # None for a workbook
    first_row: dict[str, str] = field(default_factory=dict)  # of the whole table: where units may stand
    habits: dict[str, str] = field(default_factory=dict)  # the date order and decimal marks that its parts have shown
    row_a_day: bool = False  # it was unfolded from a row for each day

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells.columns)

    def find(self, *names: str) -> str | None:
        """The column called by the first of `names` that there is. Namesakes must agree in every row."""
        keys = set(map(name_key, self.columns))
        for name in (name for name in names if name_key(name) in keys):
            found = [column for column in self.columns if column.casefold() == name.casefold()]
            found = found or [column for column in self.columns if name_key(column) == name_key(name)]
            self._refuse_namesakes(found)
            return found[0]
        return None

    def error(self, row: int, problem: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.source}, row {row}: {problem}")

    def _refuse_namesakes(self, found: list[str]) -> None:
        for column in self.columns:
            namesake = column != found[0] and (column in found or column.rstrip("'") in found)
            if namesake and not self.cells[column].equals(self.cells[found[0]]):
                raise self.error(
                    self.header_row,
                    f"two columns are called {quoted(found[0])} and hold different values. Rename or remove one.",
                )
