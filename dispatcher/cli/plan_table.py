"""A plan as a table for the terminal."""

import math

from rich import box
from rich.console import Console
from rich.table import Table

from dispatcher.config import Config
from dispatcher.config.plant import build_plant
from dispatcher.records.plan import Plan
from solver.plant import CARRIERS

Column = tuple[str, str]  # a key of `Step.row`, and its heading

LOADS = {"electric_load_kw": "Elec\nload", "heat_load_kw": "Heat\nload", "cooling_load_kw": "Cool\nload"}
UNLESS_ZERO = {
    "heat_vented_kw": "Heat\nvent",
    "curtailed_kw": "Cur-\ntail",
    "unserved_electric_kw": "Elec\nshort",
    "unserved_heat_kw": "Heat\nshort",
    "unserved_cooling_kw": "Cool\nshort",
}
SHORT = {"turbine": "turb", "boiler": "boil", "absorption": "abs", "electric": "elec", "chiller": "chill"}
SHORT |= {"battery": "batt", "pv": "PV"}


def print_plan(console: Console, plan: Plan, config: Config) -> None:
    console.print(f"Plan for {plan.site} on {plan.date}: {plan.quality}, {plan.mode} mode", style="bold")
    console.print("Powers in kW. Positive: a store discharges, the site buys.")
    columns = _columns(plan, config)
    # A narrow terminal gets several tables, since one would have its numbers cut off.
    for size in sorted({math.ceil(len(columns) / count) for count in range(1, len(columns) + 1)}, reverse=True):
        tables = [_table(plan, columns[first : first + size]) for first in range(0, len(columns), size)]
        if all(Console(width=1000).measure(table).maximum <= console.width for table in tables):
            break
    console.print(*tables)
    for line in _summary(plan):
        console.print(line, soft_wrap=True)
    for warning in plan.warnings:
        console.print(f"Warning ({warning.code}): {warning.message}", style="yellow", soft_wrap=True)


def _columns(plan: Plan, config: Config) -> list[Column]:
    plant = build_plant(config)

    def heading(name: str) -> str:
        if name in plant.units and name != plant.units[name].kind:
            return name.replace("_", "\n")
        text = "\n".join(SHORT.get(word, word) for word in name.split("_"))
        return text[0].upper() + text[1:]

    units = sorted(plant.units.values(), key=lambda unit: CARRIERS.index(unit.carrier))
    return [
        *LOADS.items(),
        *((f"{name}_kw", heading(name)) for name in (*config.renewable_sources, *(["grid"] if plant.grid else []))),
        *((f"{unit.name}.power_kw", heading(unit.name)) for unit in units),
        *(column for column in UNLESS_ZERO.items() if any(getattr(step, column[0]) for step in plan.steps)),
        *((f"{store.name}.level_kwh", f"{heading(store.name)}\nkWh") for store in plant.stores),
        *([("buy_price", "Buy\nprice")] if plant.grid else []),
    ]


def _table(plan: Plan, columns: list[Column]) -> Table:
    table = Table("Start", box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False)
    for _, heading in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    for step in plan.steps:
        row = step.row()
        cells = (f"{row[key]:z.{2 if key == 'buy_price' else 1}f}" for key, _ in columns)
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
