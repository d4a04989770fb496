"""The colours, and the stylesheet that every page shares."""

from functools import cache
from importlib.resources import files

from markupsafe import Markup

from solver.plant import Plant

# Mostly from the sets of Okabe and Ito and of Paul Tol. Those in one chart stay apart for colour-blind readers.
PALETTE = {
    "gas_turbine": "#e69f00",
    "gas_boiler": "#882255",
    "heat_pump": "#cc6677",
    "absorption_chiller": "#44aa99",
    "electric_chiller": "#332288",
    "gas_chiller": "#d55e00",
    "battery": "#117733",
    "heat_store": "#aa66cc",
    "cold_store": "#88ccee",
    "grid": "#0072b2",
    "pv": "#f0e442",
    "wind": "#99ddaa",
    "spilled": "#d4d4d4",
}
COLOUR_OF = {"recovered": "gas_turbine", "vented": "spilled", "curtailed": "spilled", "renewables": "pv"}
# Further units of a kind have its colour, mixed with these.
SHADES = ("white 50%", "black 40%", "white 75%")
# A replay's dispatcher, the strategy that it is set against, and hindsight. No device has these.
STRATEGIES = {"ours": "#00606b", "rival": "#8a929c", "hindsight": "#7a5c1e"}
# For the algorithms of a comparison, which shows no device: the classes s0, s1 and so on.
SERIES = (
    "#004488",
    "#ddaa33",
    "#bb5566",
    "#6699cc",
    "#222222",
    "#997700",
    "#ee99aa",
    "#999999",
    "#228833",
    "#aa3399",
    "#44bbaa",
)
DASHES = ("none", "7 3", "2 3", "9 3 2 3")


def colour(plant: Plant, name: str) -> str:
    """The CSS classes that colour a device or a flow. A name that the site gave is never one of them."""
    if unit := plant.units.get(name):
        shade = plant.names(unit.kind).index(name) % (len(SHADES) + 1)
        return f"{unit.kind} shade{shade}" if shade else unit.kind
    return COLOUR_OF.get(name, name if name in PALETTE else "")


@cache
def stylesheet() -> Markup:
    """Type, tables and charts. A report puts it in a `<style>` element; the page serves it as a file."""
    rules = [f".{name}{{--kind:{value};--c:{value}}}" for name, value in (PALETTE | STRATEGIES).items()]
    rules += [f".shade{i}{{--c:color-mix(in srgb,var(--kind),{mix})}}" for i, mix in enumerate(SHADES, start=1)]
    rules += [f".s{i}{{--c:{value};--dash:{DASHES[i % len(DASHES)]}}}" for i, value in enumerate(SERIES)]
    return Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8") + "\n".join(rules))
