"""A replay's summary for the terminal."""

from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.replay.as_run import AS_RUN
from dispatcher.replay.findings import Findings
from dispatcher.replay.summary import ConfigSummary, Saving, SecondSummary, Summary
from dispatcher.reports.folder import REPORT

HEADINGS = ("CO2\nkg", "Utili-\nzation", "Unserved\nkWh", "We save\non cost", "We save\non CO2", "Left\nto gain")
LEFT_OUT_SHOWN = 5


def print_summary(console: Console, summary: Summary, out: Path) -> None:
    console.print(f"{summary.conclusion}\n", soft_wrap=True)
    console.print(
        f"{summary.site}, {summary.first_date} to {summary.last_date}: {Findings(summary).days(summary.days)} "
        f"replayed with {summary.forecast} forecasts, {len(summary.days_left_out)} left out"
    )
    _print_results(console, summary, summary.step_minutes)
    if against := summary.against:
        _print_results(console, against, summary.step_minutes)
        _print_difference(console, summary, against)
    lines = [f"Left out {day.date}: {day.reason}" for day in summary.days_left_out[:LEFT_OUT_SHOWN]]
    if len(summary.days_left_out) > LEFT_OUT_SHOWN:
        lines.append("The report lists the other days that are left out.")
    console.print()
    for line in (*lines, *summary.caveats):
        console.print(f"- {line}", soft_wrap=True)
    console.print(f"\nOpen {out / REPORT}", soft_wrap=True)


def _print_results(console: Console, results: ConfigSummary, step_minutes: int) -> None:
    console.print(f"\n{results.config}, {results.engine} engine", soft_wrap=True)
    findings = Findings(results)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=0)
    table.add_column("Strategy")
    for heading in (f"Cost\n{results.currency}", *HEADINGS):
        table.add_column(heading, justify="right", no_wrap=True)
    for name, totals in results.strategies.items():
        saving = results.savings.get(name)
        table.add_row(
            findings.strategy(name),
            _number(totals.total_cost),
            _number(totals.net_co2_kg),
            _number(totals.energy_utilization, 3),
            _number(totals.unserved_kwh, 1),
            *(_saved(saving, results.currency) if saving else ("", "")),
            _percent(totals.cost_regret, 2),
        )
    console.print(table)
    said = [findings.carbon_price()]
    if findings.foresight_looks_worse:
        said.append(findings.say("conclusion.foresight"))
    if (saving := results.savings.get(AS_RUN)) and saving.days_unmetered:
        said.append(findings.say("conclusion.part", days=findings.days(results.strategies[AS_RUN].days)))
    if advice := results.contract_advice:
        said += [*map(findings.contract, findings.contracts), findings.safe_contract()]
        said += [findings.say("bills.method"), findings.contract_limits(step_minutes)]
        if advice.unconfirmed:
            said.append(findings.say("contract.ask"))
            said += [f"- {findings.say(f'unconfirmed.{reading}')}" for reading in advice.unconfirmed]
    for name, saving in results.savings.items():
        if saving.days_not_compared:
            said.append(findings.not_compared(saving, findings.strategy(name)))
    for line in filter(None, said):
        console.print(line, soft_wrap=True)


def _saved(saving: Saving, currency: str) -> list[str]:
    """Shares, but the amount itself where the other's total is not above zero, as on a site that earns by selling."""
    figures = ((saving.cost, saving.cost_share, currency), (saving.co2_kg, saving.co2_share, "kg"))
    return [
        f"{_number(amount, signed=True)} {unit}"
        if share is None and amount is not None
        else _percent(share, signed=True)
        for amount, share, unit in figures
    ]


def _print_difference(console: Console, first: ConfigSummary, second: SecondSummary) -> None:
    saving = second.saving
    if saving.days_compared:
        console.print(
            f"Against {first.config}, {second.config} saves {_number(saving.cost, signed=True)} {first.currency} "
            f"({_percent(saving.cost_share, signed=True)}) and {_number(saving.co2_kg, signed=True)} kg of CO2 "
            f"({_percent(saving.co2_share, signed=True)}).",
            soft_wrap=True,
        )
    if saving.days_not_compared:
        console.print(Findings(second).not_compared(saving, first.config), soft_wrap=True)


def _number(value: float | None, decimals: int = 0, *, signed: bool = False) -> str:
    """In ASCII, which every terminal has."""
    return "n/a" if value is None else f"{value:{'+' if signed else ''}z,.{decimals}f}"


def _percent(share: float | None, decimals: int = 1, *, signed: bool = False) -> str:
    return "n/a" if share is None else f"{_number(share * 100, decimals, signed=signed)} %"
