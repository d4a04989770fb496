"""Charts of named series, for the reports. `kinds` has the CSS classes that colour each series."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from markupsafe import Markup, escape

from dispatcher.charts.canvas import FINE, Axis, Canvas

ROW_PX = 44


def line_chart(
    title: str,
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    kinds: Mapping[str, str],
    *,
    unit: str = "",
    x_label: str = "",
    x_ticks: Mapping[float, str] | None = None,
    log_y: bool = False,
    dots: bool = False,
) -> Markup:
    """Each series is (x values, y values). NaN leaves a gap, as does a value at or below zero with `log_y`."""
    lines = {
        name: [(x, (math.log10(y) if y > 0 else math.nan) if log_y else y) for x, y in zip(xs, ys, strict=True)]
        for name, (xs, ys) in series.items()
    }
    across = Axis.around([*(x for points in lines.values() for x, _ in points), *(x_ticks or ())])
    if x_ticks:
        across = Axis(across.low, across.high, tuple(x_ticks.items()))
    heights = [y for points in lines.values() for _, y in points]
    canvas = Canvas(across, _decades(heights) if log_y else Axis.around(heights), height=220)
    for name, points in lines.items():
        canvas.line(kinds[name], points)
        if dots or len(points) == 1:
            canvas.dots(kinds[name], points)
        canvas.legend[name] = f"line {kinds[name]}"
    return canvas.figure(title, unit, x_label=x_label)


def bar_chart(
    title: str,
    categories: Sequence[str],
    series: Mapping[str, Sequence[float]],
    kinds: Mapping[str, str],
    *,
    unit: str = "",
) -> Markup:
    """A group of bars for each category. Keep their names short. NaN leaves a bar out, and a loss is red."""
    across = Axis(0, max(len(categories), 1), tuple((i + 0.5, name) for i, name in enumerate(categories)))
    canvas = Canvas(across, Axis.around([0, *(value for values in series.values() for value in values)]), width=4000)
    for index, (name, values) in enumerate(series.items()):
        width = 0.8 / len(series)
        finite = [(i + 0.1 + index * width, value) for i, value in enumerate(values) if math.isfinite(value)]
        for kind, is_loss in ((kinds[name], False), ("loss", True)):
            bars = [(x, value) for x, value in finite if (value < 0) == is_loss]
            canvas.area(kind, [(x, x + width * 0.9) for x, _ in bars], [value for _, value in bars])
        canvas.legend[name] = kinds[name]
    return canvas.figure(title, unit)


def box_chart(
    title: str, samples: Mapping[str, Sequence[float]], kinds: Mapping[str, str], *, unit: str = ""
) -> Markup:
    """A row for each sample: the box spans its quartiles and marks its median, and the whiskers reach its extremes."""
    rows = max(len(samples), 1)
    across = Axis.around((value for values in samples.values() for value in values), parts=4)
    canvas = Canvas(across, Axis(0, rows, ()), height=rows * ROW_PX)
    for index, (name, values) in enumerate(samples.items()):
        canvas.marks.append(f'<g class="names"><text x="3" y="{index * ROW_PX + 14}">{escape(name)}</text></g>')
        if finite := [value for value in values if math.isfinite(value)]:
            least, lower, median, upper, most = map(canvas.across, np.percentile(finite, [0, 25, 50, 75, 100]))
            top, middle, bottom = ((index * ROW_PX + offset) * FINE for offset in (20, 29, 38))
            canvas.lines.append(
                f'<path class="box {kinds[name]}" d="M{least} {middle}H{lower}M{upper} {middle}H{most}'
                f'M{lower} {top}H{upper}V{bottom}H{lower}ZM{median} {top}V{bottom}"/>'
            )
    return canvas.figure(title, unit)


def signed_bar(value: float, among: Sequence[float]) -> Markup:
    """A bar for a table's cell, on the scale of its column: a gain to the right of zero, and a loss to the left."""
    low, high = min(0, *among), max(0, *among)
    start, zero, end = (100 * (place - low) / (high - low or 1) for place in (min(value, 0), 0, max(value, 0)))
    return Markup(
        f'<svg class="cell-bar {"ours" if value > 0 else "loss"}" aria-hidden="true">'
        f'<rect x="{start:.1f}%" width="{end - start:.1f}%" y="15%" height="70%"/>'
        f'<line x1="{zero:.1f}%" x2="{zero:.1f}%" y2="100%"/></svg>'
    )


def _decades(exponents: Iterable[float]) -> Axis:
    finite = [exponent for exponent in exponents if math.isfinite(exponent)] or [0.0]
    low = math.floor(min(finite))
    high = max(math.ceil(max(finite)), low + 1)
    powers = range(low, high + 1, math.ceil((high - low) / 8))
    return Axis(low, high, tuple((power, f"{10.0**power:g}" if abs(power) < 4 else f"1e{power}") for power in powers))
