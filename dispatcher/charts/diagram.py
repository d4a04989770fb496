"""The plant as a single-line diagram: a bus for each carrier, and a row for each device with its arrows."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from markupsafe import Markup, escape

from dispatcher.charts.style import colour
from dispatcher.words import Language, Texts
from solver.plant import CARRIERS, Carrier, Converter, Plant
from solver.plant.ratings import input_kw, input_scale_at, recovered_kw
from solver.plant.units import LOAD_NAMES

BOX, BUS_GAP, ROW, TOP = 128, 74, 39, 24
NAME_WIDTH = 18  # in Latin letters
IDLE_KW = 0.05


class Flow(NamedTuple):
    """A device's power, if it is known at all."""

    kw: float | None
    measured: bool = True


class Flows(NamedTuple):
    """`loads_kw` has the loads that the site has. With `includes_chillers`, the electric one counts units' draw."""

    devices: Mapping[str, Flow]
    loads_kw: Mapping[Carrier, float | None]
    temperature_c: float | None = None
    includes_chillers: bool = False


class Arrow(NamedTuple):
    """`kw` goes into the carrier's bus. `derived` says that it comes from the unit's curves."""

    carrier: Carrier
    kw: float | None
    derived: bool = False


def arrows(plant: Plant, name: str, power_kw: float | None, temperature_c: float | None) -> list[Arrow]:
    unit = plant.units.get(name)
    found = [Arrow(unit.carrier if unit else "electricity", power_kw)]
    if isinstance(unit, Converter):
        output = np.array(max(power_kw or 0.0, 0.0))
        scale = input_scale_at(unit, None if temperature_c is None else np.array(temperature_c))
        if unit.heat_recovery:
            found.append(Arrow("heat", power_kw and float(recovered_kw(unit, output, scale)), True))
        if unit.source != "fuel":
            found.append(Arrow(unit.source, power_kw and -float(input_kw(unit, output, scale)), True))
    return sorted(found, key=lambda arrow: CARRIERS.index(arrow.carrier))


def plant_diagram(plant: Plant, flows: Flows, language: Language) -> Markup:
    t = Texts(language)
    rows = {name: arrows(plant, name, flow.kw, flows.temperature_c) for name, flow in flows.devices.items()}
    every = [arrow for row in rows.values() for arrow in row]
    carriers = [c for c in CARRIERS if c in flows.loads_kw or any(arrow.carrier == c for arrow in every)]
    buses = {carrier: BOX + BUS_GAP * (index + 1) - 6 for index, carrier in enumerate(carriers)}
    largest_kw = max([1.0, *(abs(arrow.kw or 0.0) for arrow in every)])
    bottom, parts = TOP + ROW * len(rows) + 12, []
    for carrier, x in buses.items():
        parts.append(
            f'<g class="{carrier}"><text class="head" x="{x}" y="14">{t.name(LOAD_NAMES[carrier])}</text>'
            f'<path class="bus" d="M{x} {TOP - 2}V{bottom}"/></g>'
        )
    for index, (name, row) in enumerate(rows.items()):
        y, called = TOP + ROW * index + ROW // 2 + 2, t.name(name)
        parts.append(
            f'<g class="{colour(plant, name)}"><title>{escape(called)}</title>'
            f'<rect class="unit" x="1" y="{y - 17}" width="{BOX - 1}" height="34" rx="4"/>'
            f'<rect class="key" x="1" y="{y - 17}" width="6" height="34"/>'
            f'<text class="name" x="12" y="{y + 4}">{escape(_shortened(called))}</text></g>'
        )
        for arrow, lane in zip(row, (4,) if len(row) == 1 else (-4, 13), strict=True):
            parts.append(_arrow(arrow, buses[arrow.carrier], y + lane, largest_kw, flows.devices[name].measured))
    parts += _loads(flows, every, buses, bottom, t)
    width, height = max(buses.values(), default=BOX) + 36, bottom + 38
    return Markup(
        f'<svg class="diagram" role="img" aria-label="{t("chart.diagram")}" viewBox="0 0 {width} {height}" '
        f'width="{round(width * 1.1)}">{"".join(parts)}</svg>'
    )


def _arrow(arrow: Arrow, x: int, y: int, largest_kw: float, measured: bool) -> str:
    size_kw = abs(arrow.kw or 0.0)
    figure = "≈" * (arrow.derived and size_kw >= IDLE_KW) + _figure(None if arrow.kw is None else size_kw)
    figure = figure if measured or arrow.kw is None else f"({figure})"
    classes = arrow.carrier + " idle" * (size_kw < IDLE_KW) + " unmeasured" * (not measured)
    start, end, head, width = BOX, x, "", 1.2 + 3.3 * size_kw / largest_kw
    if size_kw >= IDLE_KW and (arrow.kw or 0.0) > 0:
        end, head = x - 10, f'<path class="tip" d="M{x - 3} {y}l-9 -5v10z"/>'
    elif size_kw >= IDLE_KW:
        start, head = BOX + 8, f'<path class="tip" d="M{BOX + 1} {y}l9 -5v10z"/>'
    return (
        f'<g class="flow {classes}"><path d="M{start} {y}H{end}" stroke-width="{width:.1f}"/>'
        f'{head}<circle cx="{x}" cy="{y}" r="4"/><text x="{x - 13}" y="{y - 4}">{figure}</text></g>'
    )


def _loads(flows: Flows, every: list[Arrow], buses: dict[Carrier, int], y: int, t: Texts) -> Iterator[str]:
    yield f'<text class="name" x="12" y="{y + 22}">{t("chart.load")}</text>'
    for carrier, load_kw in flows.loads_kw.items():
        x, sign = buses[carrier], ""
        if carrier == "electricity" and flows.includes_chillers and load_kw is not None:
            drawn_kw = sum(arrow.kw or 0.0 for arrow in every if arrow.derived and arrow.carrier == carrier)
            load_kw, sign = max(load_kw + drawn_kw, 0.0), "≈"
        yield (
            f'<g class="{carrier}"><path class="tip" d="M{x} {y + 5}l-7 -10h14z"/>'
            f'<rect class="load" x="{x - 33}" y="{y + 5}" width="66" height="26" rx="4"/>'
            f'<text class="head" x="{x}" y="{y + 23}">{sign}{_figure(load_kw)}</text></g>'
        )


def _figure(kw: float | None) -> str:
    return "?" if kw is None else f"{kw:,.{int(IDLE_KW <= kw < 9.95)}f}"


def _shortened(name: str) -> str:
    widths = np.cumsum([2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in name])
    if widths[-1] <= NAME_WIDTH:
        return name
    return f"{name[: int((widths <= NAME_WIDTH - 8).sum())]}…{name[-3:]}"  # like units differ at the end
