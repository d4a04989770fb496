"""A curve with named points on or around it."""

from collections.abc import Mapping, Sequence

from markupsafe import Markup, escape

from dispatcher.charts.canvas import Axis, Canvas, Point

HEIGHT_PX, ROW_PX = 300, 19


def curve_chart(
    title: str,
    name: str,
    curve: Sequence[Point],
    points: Mapping[str, Point],
    kinds: Mapping[str, str],
    *,
    unit: str,
    x_label: str,
) -> Markup:
    """`name` is the curve's. `kinds` colours it and any of the points, of which the first is drawn on top.

    The points' names stand in a column on the right, a row each, so that they never overlap at any width.
    """
    across, up = zip(*curve, *points.values(), strict=True)
    canvas = Canvas(Axis.around(across, parts=4), Axis.around(up), height=HEIGHT_PX, named=True)
    canvas.line(kinds[name], curve)
    canvas.legend[name] = f"line {kinds[name]}"
    from_top = sorted(points, key=lambda label: -points[label][1])
    rows = dict(zip(from_top, _apart([canvas.pixel(points[label][1]) for label in from_top]), strict=True))
    for label, (x, y) in reversed([*points.items()]):
        left, top, row = canvas.percent(x), canvas.pixel(y), rows[label]
        canvas.marks.insert(0, f'<line class="leader" x1="{left}" y1="{top}" x2="100%" y2="{row}"/>')
        canvas.marks.append(
            f'<g class="point {kinds.get(label, "")}"><circle cx="{left}" cy="{top}" r="4.5"/>'
            f'<text x="100%" dx="5" y="{row + 4}">{escape(label)}</text></g>'
        )
    return canvas.figure(title, unit, x_label=x_label)


def _apart(wanted: Sequence[int]) -> list[int]:
    """Rows near these rising heights, `ROW_PX` apart or more, and none below the chart."""
    rows: list[int] = []
    for height in wanted:
        rows.append(max(height, rows[-1] + ROW_PX) if rows else height)
    return [min(row, HEIGHT_PX - ROW_PX * (len(rows) - 1 - place)) for place, row in enumerate(rows)]
