"""One day's dispatch, levels and prices."""

import datetime as dt
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from markupsafe import Markup

from dispatcher.charts.canvas import Axis, Canvas, Point
from dispatcher.charts.words import Language, word
from solver.day import Array
from solver.plant import Device, Plant
from solver.turbine import recovered_kw

Carrier = Literal["electric", "heat", "cooling"]
CARRIERS: tuple[Carrier, ...] = ("electric", "heat", "cooling")
COLOUR_OF = {"recovered": "gas_turbine", "vented": "spilled", "curtailed": "spilled"}
VISIBLE_KW = 0.005


@dataclass(frozen=True, eq=False)
class ChartDay:
    """What the charts of one date show. The time axis is that whole date in `zone`.

    steps: at least one, in order, with the keys of a plan's step; there may be gaps between them. A step may also
        have `initial`, a mapping like the plan's, with the levels at its start.
    measured: hours with a `start` and any of a load file's columns, `<device>_kw` and `<store>_soc`.
    """

    steps: Sequence[Mapping[str, Any]]
    plant: Plant
    zone: dt.tzinfo
    language: Language = "en"
    now: dt.datetime | None = None
    measured: Sequence[Mapping[str, Any]] = ()

    @cached_property
    def midnight(self) -> dt.datetime:
        date = _moment(self.steps[0]["start"]).astimezone(self.zone).date()
        return dt.datetime.combine(date, dt.time(), self.zone)

    @cached_property
    def spans(self) -> list[Point]:
        starts = [self.hour_of(step["start"]) for step in self.steps]
        return [(start, start + step["duration_s"] / 3600) for start, step in zip(starts, self.steps, strict=True)]

    @cached_property
    def axis(self) -> Axis:
        """Hours that have passed since midnight, labelled by the site's clock."""
        places = [(self.hour_of(self.midnight + dt.timedelta(hours=hour)), f"{hour:02}") for hour in range(0, 25, 3)]
        return Axis(0, places[-1][0], tuple(places))

    def hour_of(self, moment: dt.datetime | str) -> float:
        return (_moment(moment).timestamp() - self.midnight.timestamp()) / 3600

    def column(self, key: str) -> Array:
        return np.array([step[key] for step in self.steps], dtype=float)

    def readings(self, key: str, *, at: float = 0.5, factor: float = 1) -> list[Point]:
        """Measured values, placed `at` a share of the way through their hours, and never later than now."""
        latest = self.hour_of(self.now) if self.now else math.inf
        known = [row for row in self.measured if row.get(key) is not None and math.isfinite(row[key])]
        return [(min(self.hour_of(row["start"]) + at, latest), row[key] * factor) for row in known]

    def word(self, key: str) -> str:
        return word(key, self.language)


def day_charts(day: ChartDay) -> Markup:
    """The three carriers, then levels and price, in a grid that folds to one column on a phone."""
    return Markup('<div class="charts">{}</div><p class="legend sinks">{}</p><div class="charts">{}{}</div>').format(
        Markup().join(dispatch_chart(day, carrier) for carrier in CARRIERS),
        day.word("sinks"),
        levels_chart(day),
        price_chart(day),
    )


def flows(day: ChartDay, carrier: Carrier) -> dict[str, Array]:
    """What each machine gives (above zero) or takes, in kW. With unserved load they add up to the load."""
    plant, column = day.plant, day.column

    def draw(name: str) -> Array:
        chiller = getattr(plant, name)
        return -column(f"{name}_kw") / (chiller.cop if chiller else 1.0)

    def outputs(*names: str) -> dict[str, Array]:
        return {name: column(f"{name}_kw") for name in names}

    if carrier == "electric":
        sinks = {"electric_chiller": draw("electric_chiller"), "curtailed": -column("curtailed_kw")}
        return outputs("gas_turbine", "wind", "pv", "grid", "battery") | sinks
    if carrier == "heat":
        output = column("gas_turbine_kw")
        recovered = recovered_kw(plant.gas_turbine, output) if plant.gas_turbine else np.zeros_like(output)
        sinks = {"absorption_chiller": draw("absorption_chiller"), "vented": -column("heat_vented_kw")}
        return {"recovered": recovered} | outputs("gas_boiler", "heat_store") | sinks
    return outputs("absorption_chiller", "electric_chiller")


def dispatch_chart(day: ChartDay, carrier: Carrier) -> Markup:
    """Supply stacked above zero and sinks below it, against the load."""
    shown = {name: power for name, power in flows(day, carrier).items() if np.abs(power).max() > VISIBLE_KW}
    load, unserved = day.column(f"{carrier}_load_kw"), day.column(f"unserved_{carrier}_kw")
    measured = day.readings(f"{carrier}_kw")
    layers = []
    above, below = np.zeros_like(load), np.zeros_like(load)
    for name, power in shown.items():
        above, below = above + np.maximum(power, 0), below + np.minimum(power, 0)
        layers += [(name, edge) for edge, side in ((above, power), (below, -power)) if side.max() > VISIBLE_KW]
    canvas = _canvas(day, [*(above + unserved), *below, *load, *(value for _, value in measured)])
    # Each layer is filled down to zero and the outermost is painted first, which halves the outlines to write.
    for name, edge in reversed(layers):
        canvas.area(COLOUR_OF.get(name, name), day.spans, edge.tolist())
    for kind in ("halo", "load"):
        canvas.stairs(kind, day.spans, load.tolist())
    canvas.legend = {day.word("load"): "line"} | {day.word(name): COLOUR_OF.get(name, name) for name in shown}
    _measured(canvas, measured, day.word("measured_load"))
    unit = "kW" if shown or load.any() else f"kW · {day.word('idle')}"
    return canvas.figure(day.word(carrier), unit, warning=_unserved(canvas, day, above, unserved))


def levels_chart(day: ChartDay) -> Markup:
    """Each store's level at the steps' ends. Empty if the site has no store."""
    stores = {name: store for name in ("battery", "heat_store") if (store := getattr(day.plant, name))}
    if not stores:
        return Markup()
    canvas = _canvas(day, [100], height=110)
    for name, store in stores.items():
        kind = name if name == "battery" else f"{name} dashed"
        canvas.line(kind, [(hour, kwh / store.capacity_kwh * 100) for hour, kwh in _levels(day, f"{name}_kwh")])
        canvas.legend[day.word(name)] = f"line {kind}"
    for name in stores:
        _measured(canvas, day.readings(f"{name}_soc", at=1, factor=100), day.word("measured"), name)
    return canvas.figure(day.word("levels"), day.word("of_capacity"))


def price_chart(day: ChartDay) -> Markup:
    """The grid's prices. Empty if the site has no grid."""
    if day.plant.grid is None:
        return Markup()
    kinds = {"buy_price": "grid", "sell_price": "dashed"}
    canvas = _canvas(day, [price for key in kinds for price in day.column(key)], height=110)
    for key, kind in kinds.items():
        canvas.stairs(kind, day.spans, day.column(key).tolist())
        canvas.legend[day.word(key)] = f"line {kind}"
    return canvas.figure(day.word("price"), day.word("per_kwh"))


def device_chart(day: ChartDay, device: Device | Literal["pv", "wind", "renewables"]) -> Markup:
    """One device's measured power against its plan. Empty if nothing was measured."""
    measured = day.readings(f"{device}_kw")
    if not measured:
        return Markup()
    if device == "renewables":
        colour, planned = "pv", (day.column("pv_kw") + day.column("wind_kw") - day.column("curtailed_kw")).tolist()
    else:
        colour, planned = device, day.column(f"{device}_kw").tolist()
    canvas = _canvas(day, [*planned, *(value for _, value in measured)], height=90)
    canvas.area(colour, day.spans, planned)
    canvas.legend[day.word("planned")] = colour
    _measured(canvas, measured, day.word("measured"))
    return canvas.figure(day.word(device), "kW")


def _levels(day: ChartDay, key: str) -> list[Point]:
    points: list[Point] = []
    for (start, end), step in zip(day.spans, day.steps, strict=True):
        if points and start - points[-1][0] > 1e-6:
            points.append((math.nan, math.nan))
        if "initial" in step and (not points or points[-1][1] != step["initial"][key]):
            points.append((start, step["initial"][key]))
        points.append((end, step[key]))
    return points


def _moment(value: dt.datetime | str) -> dt.datetime:
    return dt.datetime.fromisoformat(value) if isinstance(value, str) else value


def _canvas(day: ChartDay, values: Iterable[float], height: int = 190) -> Canvas:
    scale = Axis.around([0, *(round(value, 2) for value in values)], parts=6 if height > 150 else 3)
    canvas = Canvas(day.axis, scale, height=height, width=round(day.axis.high))
    if day.now and 0 <= day.hour_of(day.now) < day.axis.high:
        x = canvas.percent(day.hour_of(day.now))
        canvas.marks.append(
            f'<line class="now under" x1="{x}" x2="{x}" y2="100%"/>'
            f'<line class="now" x1="{x}" x2="{x}" y1="-3" y2="100%"/>'
            f'<text class="now" x="{x}" y="-6">{day.word("now")}</text>'
        )
    return canvas


def _measured(canvas: Canvas, points: list[Point], name: str, kind: str = "") -> None:
    if points:
        canvas.dots(kind, points)
        canvas.legend[name] = "dots"


def _unserved(canvas: Canvas, day: ChartDay, supply: Array, unserved: Array) -> str:
    """Hatch what is missing on top of the supply, flag each such step, and return the total in words."""
    blocks, flags, total_kwh = "", "", 0.0
    for (start, end), base, missing in zip(day.spans, supply, unserved, strict=True):
        if missing > 0:
            total_kwh += missing * (end - start)
            height = max(canvas.pixel(base) - canvas.pixel(base + missing), 3)
            top = canvas.pixel(base) - height
            blocks += f'<rect x="{canvas.percent(start)}" y="{top}" width="{canvas.percent(end - start)}" '
            blocks += f'height="{height}"/>'
            flags += f'<text x="{canvas.percent((start + end) / 2)}" y="{top - 4}">!</text>'
    if not blocks:
        return ""
    # A pattern in a hidden chart paints nothing, so charts do not share one.
    name = f"hatch{zlib.crc32(blocks.encode()):x}"
    canvas.marks.append(
        f'<pattern id="{name}" width="6" height="6" patternUnits="userSpaceOnUse" patternTransform="rotate(45)">'
        '<rect width="6" height="6" fill="#fff"/><rect width="3" height="6" fill="#b3141c"/></pattern>'
        f'<g class="short" fill="url(#{name})">{blocks}{flags}</g>'
    )
    canvas.legend[day.word("unserved")] = "short"
    return f"! {day.word('unserved')} {total_kwh:,.{1 if total_kwh >= 0.1 else 3}f} kWh"
