"""One day's dispatch, levels and prices."""

import datetime as dt
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from markupsafe import Markup

from dispatcher.charts.canvas import Axis, Canvas, Point
from dispatcher.charts.style import colour
from dispatcher.words import Language, Texts
from solver.plant import CARRIERS, KINDS, Array, Carrier, Plant
from solver.plant.ratings import input_kw, input_scale_at, recovered_kw
from solver.plant.units import LOAD_NAMES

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
    currency: str = ""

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

    def power_kw(self, name: str) -> Array:
        """A unit's power. It is zero in the steps of a plan that did not have the unit."""
        return np.array([step["units"].get(name, {}).get("power_kw", 0.0) for step in self.steps], dtype=float)

    def readings(self, key: str, *, at: float = 0.5, factor: float = 1) -> list[Point]:
        """Measured values, placed `at` a share of the way through their hours, and never later than now."""
        latest = self.hour_of(self.now) if self.now else math.inf
        known = [row for row in self.measured if row.get(key) is not None and math.isfinite(row[key])]
        return [(min(self.hour_of(row["start"]) + at, latest), row[key] * factor) for row in known]

    def word(self, key: str) -> str:
        return Texts(self.language)(f"chart.{key}")

    def label(self, name: str) -> str:
        return Texts(self.language).name(name)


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
    plant, temperature_c = day.plant, day.column("temperature_c")
    made: dict[str, Array] = {}
    for kind in (kind for kind, facts in KINDS.items() if facts.carrier == carrier):
        own = {name: day.power_kw(name) for name in plant.names(kind)}
        # The rest of the kind's total is from units of an earlier revision, since removed or renamed.
        made |= own | {kind: own.get(kind, 0.0) + day.column(f"{kind}_kw") - sum(own.values())}
    taken = {
        unit.name: -input_kw(
            unit,
            day.power_kw(unit.name),
            input_scale_at(unit, None if np.isnan(temperature_c).any() else temperature_c),
        )
        for unit in plant.converters
        if unit.source == carrier
    }
    if carrier == "electricity":
        outside = {name: day.column(f"{name}_kw") for name in ("wind", "pv", "grid")}
        stores = {store.name: made.pop(store.name) for store in plant.stores if store.name in made}
        return made | outside | stores | taken | {"curtailed": -day.column("curtailed_kw")}
    if carrier == "heat":
        each = (recovered_kw(unit, day.power_kw(unit.name)) for unit in plant.converters)
        recovered = sum(each, np.zeros(len(day.steps)))
        return {"recovered": recovered} | made | taken | {"vented": -day.column("heat_vented_kw")}
    return made | taken


def dispatch_chart(day: ChartDay, carrier: Carrier) -> Markup:
    """Supply stacked above zero and sinks below it, against the load."""
    shown = {name: power for name, power in flows(day, carrier).items() if np.abs(power).max() > VISIBLE_KW}
    key = LOAD_NAMES[carrier]
    load, unserved = day.column(f"{key}_load_kw"), day.column(f"unserved_{key}_kw")
    measured = day.readings(f"{key}_kw")
    layers = []
    above, below = np.zeros_like(load), np.zeros_like(load)
    for name, power in shown.items():
        above, below = above + np.maximum(power, 0), below + np.minimum(power, 0)
        layers += [(name, edge) for edge, side in ((above, power), (below, -power)) if side.max() > VISIBLE_KW]
    canvas = _canvas(day, [*(above + unserved), *below, *load, *(value for _, value in measured)])
    # Each layer is filled down to zero and the outermost is painted first, which halves the outlines to write.
    for name, edge in reversed(layers):
        canvas.area(colour(day.plant, name), day.spans, edge.tolist())
    for kind in ("halo", "load"):
        canvas.stairs(kind, day.spans, load.tolist())
    canvas.legend = {day.word("load"): "line"} | {day.label(name): colour(day.plant, name) for name in shown}
    _measured(canvas, measured, day.word("measured_load"))
    unit = "kW" if shown or load.any() else f"kW · {day.word('idle')}"
    return canvas.figure(day.label(key), unit, warning=_unserved(canvas, day, above, unserved))


def levels_chart(day: ChartDay) -> Markup:
    """Each store's level at the steps' ends. Empty if the site has no store."""
    if not day.plant.stores:
        return Markup()
    canvas = _canvas(day, [100], height=110)
    for store in day.plant.stores:
        kind = colour(day.plant, store.name) + (" dashed" if store.carrier == "heat" else "")
        canvas.line(kind, [(hour, kwh / store.capacity_kwh * 100) for hour, kwh in _levels(day, store.name)])
        canvas.legend[day.label(store.name)] = f"line {kind}"
    for store in day.plant.stores:
        readings = day.readings(f"{store.name}_soc", at=1, factor=100)
        _measured(canvas, readings, day.word("measured"), colour(day.plant, store.name))
    return canvas.figure(day.word("levels"), day.word("of_capacity"))


def price_chart(day: ChartDay) -> Markup:
    """The grid's prices. Empty if the site has no grid."""
    if day.plant.grid is None:
        return Markup()
    kinds = {"buy_price": "grid"} | ({"sell_price": "dashed"} if day.plant.grid.max_export_kw else {})
    canvas = _canvas(day, [price for key in kinds for price in day.column(key)], height=110)
    for key, kind in kinds.items():
        canvas.stairs(kind, day.spans, day.column(key).tolist())
        canvas.legend[day.word(key)] = f"line {kind}"
    return canvas.figure(day.word("price"), f"{day.currency}/kWh" if day.currency else day.word("per_kwh"))


def device_chart(day: ChartDay, device: str) -> Markup:
    """One device's measured power against its plan. Empty if nothing was measured."""
    measured = day.readings(f"{device}_kw")
    if not measured:
        return Markup()
    if device == "renewables":
        planned = day.column("pv_kw") + day.column("wind_kw") - day.column("curtailed_kw")
    else:
        planned = day.power_kw(device) if device in day.plant.units else day.column(f"{device}_kw")
    canvas = _canvas(day, [*planned, *(value for _, value in measured)], height=90)
    canvas.area(colour(day.plant, device), day.spans, planned.tolist())
    canvas.legend[day.word("planned")] = colour(day.plant, device)
    _measured(canvas, measured, day.word("measured"))
    return canvas.figure(day.label(device), "kW")


def _levels(day: ChartDay, name: str) -> list[Point]:
    def level_kwh(values: Mapping[str, Any]) -> float:
        return float(values["units"].get(name, {}).get("level_kwh", math.nan))

    points: list[Point] = []
    for (start, end), step in zip(day.spans, day.steps, strict=True):
        if points and start - points[-1][0] > 1e-6:
            points.append((math.nan, math.nan))
        if "initial" in step and (not points or points[-1][1] != level_kwh(step["initial"])):
            points.append((start, level_kwh(step["initial"])))
        points.append((end, level_kwh(step)))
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
    canvas.legend[day.label("unserved")] = "short"
    return f"! {day.label('unserved')} {total_kwh:,.{1 if total_kwh >= 0.1 else 3}f} kWh"
