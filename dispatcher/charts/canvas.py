"""Axes, shapes and the frame around a chart.

Shapes are drawn in a box that stretches to the page's width. Labels stand outside it, and so keep their size.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from markupsafe import Markup, escape

Point = tuple[float, float]
FINE = 4  # drawing units to a pixel of height: whole numbers are then fine enough, and short
NAMES_PX = 140  # as in style.css


@dataclass(frozen=True)
class Axis:
    """A range, and its labelled places."""

    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]

    @classmethod
    def around(cls, values: Iterable[float], *, parts: int = 5) -> "Axis":
        """Round numbers that enclose the finite values."""
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        if high - low <= 1e-9 * max(abs(high), 1):
            low, high = (0, 1) if abs(high) < 1e-9 else (low - abs(low) / 10, high + abs(high) / 10)
        rough = (high - low) / parts
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough * 0.8)
        places = [i * step for i in range(math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6) + 1)]
        return cls(places[0], places[-1], tuple((place, _tick_label(place, step)) for place in places))

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)


def _tick_label(value: float, step: float) -> str:
    size, suffix = next(((size, suffix) for size, suffix in ((1e6, "M"), (1e3, "k")) if step >= size / 2), (1, ""))
    decimals = max(0, -math.floor(math.log10(step / size) + 1e-9))
    return f"{value / size:.{decimals}f}{suffix}".replace("-", "−") if value else "0"


class Canvas:
    """Collects one chart. `width` is in drawing units, `height` in pixels. `named` keeps room on the right."""

    def __init__(self, x: Axis, y: Axis, *, height: int = 200, width: int = 1000, named: bool = False) -> None:
        self.x, self.y, self.height, self.width, self.named = x, y, height, width, named
        self.areas: list[str] = []
        self.lines: list[str] = []
        self.marks: list[str] = []
        self.legend: dict[str, str] = {}

    def across(self, value: float) -> str:
        return f"{round(self.x.share(value) * self.width, 2 if self.width < 100 else 0):g}"

    def down(self, value: float) -> int:
        return round((1 - self.y.share(value)) * self.height * FINE)

    def percent(self, value: float) -> str:
        return f"{round(self.x.share(value) * 100, 1):g}%"

    def pixel(self, value: float) -> int:
        return round(self.down(value) / FINE)

    def area(self, kind: str, spans: Sequence[Point], values: Sequence[float]) -> None:
        """Fill from zero to each span's value."""
        self.areas.append(f'<path class="{kind}" d="{self._stairs(spans, values, closed=True)}"/>')

    def stairs(self, kind: str, spans: Sequence[Point], values: Sequence[float]) -> None:
        self.lines.append(f'<path class="line {kind}" d="{self._stairs(spans, values, closed=False)}"/>')

    def line(self, kind: str, points: Iterable[Point]) -> None:
        """A point that is not finite leaves a gap."""
        path, command = "", "M"
        for x, y in points:
            known = math.isfinite(x) and math.isfinite(y)
            path += f"{command}{self.across(x)} {self.down(y)}" if known else ""
            command = " " if known else "M"
        self.lines.append(f'<path class="line {kind}" d="{path}"/>')

    def dots(self, kind: str, points: Iterable[Point]) -> None:
        """Rings. They are round ends of lines without length, which stay round when the drawing stretches."""
        if path := "".join(f"M{self.across(x)} {self.down(y)}h0" for x, y in points if math.isfinite(y)):
            self.lines.append(f'<path class="{f"dots {kind}".strip()}" d="{path}"/><path class="cores" d="{path}"/>')

    def _stairs(self, spans: Sequence[Point], values: Sequence[float], *, closed: bool) -> str:
        zero = self.down(0)
        runs: list[list[tuple[float, float, int]]] = []
        for (start, end), value in zip(spans, values, strict=True):
            if not runs or abs(runs[-1][-1][1] - start) > 1e-6:
                runs.append([])
            if runs[-1] and runs[-1][-1][2] == self.down(value):
                start = runs[-1].pop()[0]
            runs[-1].append((start, end, self.down(value)))
        return "".join(
            f"M{self.across(run[0][0])} {zero if closed else run[0][2]}"
            + "".join(f"V{level}H{self.across(end)}" for _, end, level in run)
            + (f"V{zero}" if closed else "")
            for run in runs
        )

    def figure(self, title: str, unit: str, *, warning: str = "", x_label: str = "") -> Markup:
        caption = f"{escape(title)} <small>{escape(unit)}</small>"
        caption += f" <strong>{escape(warning)}</strong>" if warning else ""
        keys = "".join(f'<span class="{kind}">{escape(name)}</span>' for name, kind in self.legend.items())
        name = escape(", ".join(filter(None, [title, unit, warning])))
        return Markup(
            f'<figure class="chart{" named" * self.named}"><figcaption>{caption}</figcaption>'
            f'<svg role="img" aria-label="{name}" height="{self.height}">'
            f"{self._drawing()}{self._labels()}{''.join(self.marks)}</svg>"
            + (f'<p class="axis">{escape(x_label)}</p>' if x_label else "")
            + f'<p class="legend">{keys}</p></figure>'
        )

    def _drawing(self) -> str:
        bottom = self.height * FINE
        rules = "".join(f"M0 {self.down(place)}H{self.width}" for place, _ in self.y.ticks)
        rules = rules or "".join(f"M{self.across(place)} 0V{bottom}" for place, _ in self.x.ticks)
        base = self.down(0) if (0, "0") in self.y.ticks else bottom
        return (
            f'<svg viewBox="0 0 {self.width} {bottom}" preserveAspectRatio="none"><path class="rules" d="{rules}"/>'
            f'<g class="areas">{"".join(self.areas)}</g><path class="zero" d="M0 {base}H{self.width}"/>'
            f"{''.join(self.lines)}</svg>"
        )

    def _labels(self) -> str:
        """A narrow chart shows only as many of the x labels as fit."""
        longest = max((len(label) for _, label in self.x.ticks), default=0)
        needed_px = len(self.x.ticks) * (longest * 7 + 6)
        every, wide = (math.ceil(needed_px / (room_px - NAMES_PX * self.named)) or 1 for room_px in (290, 460))
        every = math.ceil(every / wide) * wide
        minor = ' class="minor"'
        across = "".join(
            f'<text x="{self.percent(place)}"{minor if i % every else ""}>{escape(label)}</text>'
            for i, (place, label) in enumerate(self.x.ticks)
            if i % wide == 0
        )
        down = "".join(f'<text y="{self.pixel(place)}">{escape(label)}</text>' for place, label in self.y.ticks)
        return f'<g transform="translate(0 {self.height + 21})">{across}</g><g class="y">{down}</g>'
