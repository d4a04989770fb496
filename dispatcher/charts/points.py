"""A curve with named points on or around it."""

from collections.abc import Mapping, Sequence

from markupsafe import Markup

from dispatcher.charts.canvas import Axis, Canvas, Point
from dispatcher.charts.style import SERIES


def curve_chart(
    title: str, name: str, curve: Sequence[Point], points: Mapping[str, Point | None], *, unit: str, x_label: str
) -> Markup:
    """`name` is the curve's. Each point is numbered as well as coloured, and the first is drawn on top.

    A point that is `None` is left out, and the others keep their numbers.
    """
    across, up = zip(*curve, *filter(None, points.values()), strict=True)
    canvas = Canvas(Axis.around(across), Axis.around(up), height=300)
    canvas.line("curve", curve)
    canvas.legend[name] = "line curve"
    for index, (label, point) in enumerate(points.items()):
        if point is None:
            continue
        (x, y), kind = point, f"s{index % len(SERIES)}"
        place = f'x="{canvas.percent(x)}" y="{canvas.pixel(y)}"'
        canvas.marks.insert(
            0,
            f'<svg {place} class="point {kind}"><circle r="4"/>'
            f'<text x="{-9 if index % 2 else 9}" y="{13 if index % 2 else -5}">{index + 1}</text></svg>',
        )
        canvas.legend[f"{index + 1} {label}"] = kind
    return canvas.figure(title, unit, x_label=x_label)
