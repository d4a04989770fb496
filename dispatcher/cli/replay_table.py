"""A replay's summary for the terminal."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.replay.summary import Results, Saving, Summary
from dispatcher.replay.wording import STRATEGIES, number, percent, why_not_comparable

HEADINGS = ("Cost\nNTD", "CO2\nkg", "Utili-\nzation", "Unserved\nkWh", "We save\non cost", "We save\non CO2")
LEFT_OUT_SHOWN = 5


def print_summary(console: Console, summary: Summary, out: Path) -> None:
    console.print(
        f"{summary.site}, {summary.first_date} to {summary.last_date}: {summary.days} day(s) replayed with "
        f"{summary.forecast} forecasts, {len(summary.days_left_out)} left out"
    )
    _print_results(console, summary)
    if against := summary.against:
        _print_results(console, against)
        console.print(f"{against.config} against {summary.config}: {_in_words(against.saving)}\n", soft_wrap=True)
    lines = [f"Left out {day.date}: {day.reason}" for day in summary.days_left_out[:LEFT_OUT_SHOWN]]
    if len(summary.days_left_out) > LEFT_OUT_SHOWN:
        lines.append("The report lists the other days that are left out.")
    for line in (*lines, *summary.caveats):
        console.print(f"- {line}", soft_wrap=True)
    console.print(f"\nOpen {out / 'report.html'}", soft_wrap=True)


def _print_results(console: Console, results: Results) -> None:
    console.print(f"\n{results.config}, {results.engine} engine", soft_wrap=True)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 0, 0, 1))
    table.add_column("Strategy")
    for heading in HEADINGS:
        table.add_column(heading, justify="right", no_wrap=True)
    for name, totals in results.strategies.items():
        saving = results.savings.get(name)
        table.add_row(
            STRATEGIES[name],
            number(totals.net_cost),
            number(totals.net_co2_kg),
            number(totals.energy_utilization, 3),
            number(totals.unserved_kwh, 1),
            *([percent(share, signed=True) for share in (saving.cost_share, saving.co2_share)] if saving else ()),
        )
    console.print(table)
    for name, saving in results.savings.items():
        if not saving.comparable:
            console.print(f"{STRATEGIES[name]} {why_not_comparable(saving)}, so no saving is given.", soft_wrap=True)


def _in_words(saving: Saving) -> str:
    if not saving.comparable:
        return f"no fair comparison, as the latter {why_not_comparable(saving)}"
    return (
        f"saves {number(saving.cost, signed=True)} NTD ({percent(saving.cost_share, signed=True)}) and "
        f"{number(saving.co2_kg, signed=True)} kg of CO2 ({percent(saving.co2_share, signed=True)})"
    )
