"""A comparison for the terminal."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Column, Table

from dispatcher.compare.results import Comparison
from dispatcher.compare.tables import Cells, day_line, dunnett_cells, figure_cells, ranking_cells

DAYS_SHOWN = 6


def print_comparison(console: Console, comparison: Comparison, report: Path) -> None:
    def tell(*lines: str) -> None:
        for line in lines:
            console.print(line, soft_wrap=True)

    for day in comparison.days[:DAYS_SHOWN]:
        tell(f"{day.date}: {day_line(day)}", *day.notes)
        _print_table(console, figure_cells([*day.algorithms, *day.cr_sweep[1:]]))
    if len(comparison.days) > DAYS_SHOWN:
        tell(f"The report has the other {len(comparison.days) - DAYS_SHOWN} day(s).\n")
    tell(f"Ranking over {len(comparison.days)} day(s) and {comparison.runs} seed(s). A gap is score below the optimum.")
    _print_table(console, ranking_cells(comparison))
    tell(comparison.against_paper, comparison.friedman.statement, comparison.dunnett.statement)
    if comparison.dunnett.contrasts:
        _print_table(console, dunnett_cells(comparison.dunnett))
    if left_out := comparison.days_left_out:
        tell(f"- {len(left_out)} day(s) are left out, and listed in the report. The first: {left_out[0].reason}")
    tell(*(f"- {caveat}" for caveat in comparison.caveats), f"\nOpen {report}")


def _print_table(console: Console, cells: Cells) -> None:
    first, *others = cells.headings
    columns = [Column(first, no_wrap=True), *(Column(heading, justify="right", no_wrap=True) for heading in others)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    for row in cells.rows:
        table.add_row(*row)
    # A narrow terminal wraps the lines, which loses less than cutting digits off the figures.
    table.width = console.measure(table, options=console.options.update_width(200)).maximum
    console.print(table, crop=False)
