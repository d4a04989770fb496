"""A plan as a table for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.config import Config
from dispatcher.records.plan import Plan

# A step's key, its heading, and the section without which the column is left out.
COLUMNS = (
    ("electric_load_kw", "Elec\nload", "site"),
    ("heat_load_kw", "Heat\nload", "site"),
    ("cooling_load_kw", "Cool\nload", "site"),
    ("pv_kw", "PV", "pv"),
    ("wind_kw", "Wind", "wind"),
    ("gas_turbine_kw", "Gas\nturb", "gas_turbine"),
    ("grid_kw", "Grid", "grid"),
    ("battery_kw", "Batt", "battery"),
    ("gas_boiler_kw", "Gas\nboil", "gas_boiler"),
    ("heat_store_kw", "Heat\nstore", "heat_store"),
    ("absorption_chiller_kw", "Abs\nchill", "absorption_chiller"),
    ("electric_chiller_kw", "Elec\nchill", "electric_chiller"),
    ("heat_vented_kw", "Heat\nvent", None),
    ("curtailed_kw", "Cur-\ntail", None),
    ("unserved_electric_kw", "Elec\nshort", None),
    ("unserved_heat_kw", "Heat\nshort", None),
    ("unserved_cooling_kw", "Cool\nshort", None),
    ("battery_kwh", "Batt\nkWh", "battery"),
    ("heat_store_kwh", "Store\nkWh", "heat_store"),
    ("buy_price", "Buy\nprice", "grid"),
)


def print_plan(console: Console, plan: Plan, config: Config) -> None:
    console.print(f"Plan for {plan.site} on {plan.date}: {plan.quality}, {plan.mode} mode", style="bold")
    console.print("Powers in kW. Positive: a store discharges, the site buys.")
    columns = [
        (key, heading)
        for key, heading, section in COLUMNS
        if (getattr(config, section) if section else any(getattr(step, key) for step in plan.steps))
    ]
    # A narrow terminal gets two tables, since one would have its numbers cut off.
    fits = Console(width=1000).measure(_table(plan, columns)).maximum <= console.width
    half = (len(columns) + 1) // 2
    for part in [columns] if fits else [columns[:half], columns[half:]]:
        console.print(_table(plan, part))
    for line in _summary(plan):
        console.print(line, soft_wrap=True)
    for warning in plan.warnings:
        console.print(f"Warning ({warning.code}): {warning.message}", style="yellow", soft_wrap=True)


def _table(plan: Plan, columns: list[tuple[str, str]]) -> Table:
    table = Table("Start", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False)
    for _, heading in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for step in plan.steps:
        cells = (f"{getattr(step, key):z.{2 if key == 'buy_price' else 1}f}" for key, _ in columns)
        table.add_row(f"{step.start:%H:%M}", *cells)
    return table


def _summary(plan: Plan) -> list[str]:
    objectives, solver = plan.objectives, plan.solver
    utilization = "undefined" if objectives.energy_utilization is None else f"{objectives.energy_utilization:.4f}"
    proof = "no bound is proven" if solver.score_bound is None else f"no plan can score above {solver.score_bound:.6f}"
    methods = ", ".join(f"{name.removesuffix('_kw')} {method}" for name, method in plan.sources.load_methods.items())
    return [
        f"Cost                {objectives.cost:,.2f} NTD",
        f"CO2                 {objectives.co2_kg:,.2f} kg",
        f"Energy utilization  {utilization}",
        f"Score               {solver.score:.6f}, found by {solver.found_by}; {proof}",
        f"Weather             {plan.sources.weather or 'none used'}",
        f"Loads               {methods}",
    ]
