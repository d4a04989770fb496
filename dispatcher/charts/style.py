"""The colours, and the stylesheet that every page shares."""

from functools import cache
from importlib.resources import files

from markupsafe import Markup

# Mostly from the sets of Okabe and Ito and of Paul Tol. Those in one chart stay apart for colour-blind readers.
PALETTE = {
    "gas_turbine": "#e69f00",
    "gas_boiler": "#882255",
    "absorption_chiller": "#44aa99",
    "electric_chiller": "#332288",
    "battery": "#117733",
    "heat_store": "#aa66cc",
    "grid": "#0072b2",
    "pv": "#f0e442",
    "wind": "#88ccee",
    "spilled": "#d4d4d4",
}
# For series that are not devices, such as strategies and algorithms.
SERIES = ("#004488", "#ddaa33", "#bb5566", "#6699cc", "#222222", "#997700", "#ee99aa", "#999999")
DASHES = ("none", "7 3", "2 3", "9 3 2 3")


@cache
def stylesheet() -> Markup:
    """Type, tables and charts. A report puts it in a `<style>` element; the page serves it as a file."""
    rules = [f".{name}{{--c:{colour}}}" for name, colour in PALETTE.items()]
    rules += [f".s{i}{{--c:{colour};--dash:{DASHES[i % len(DASHES)]}}}" for i, colour in enumerate(SERIES)]
    return Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8") + "\n".join(rules))
