"""Charts as SVG markup, for the control-room page and the reports. They need no script and fit any width."""

from dispatcher.charts.day import ChartDay, day_charts, device_chart, dispatch_chart, levels_chart, price_chart
from dispatcher.charts.diagram import plant_diagram
from dispatcher.charts.points import curve_chart
from dispatcher.charts.series import bar_chart, box_chart, line_chart, signed_bar
from dispatcher.charts.style import colour, stylesheet

__all__ = [
    "ChartDay",
    "bar_chart",
    "box_chart",
    "colour",
    "curve_chart",
    "day_charts",
    "device_chart",
    "dispatch_chart",
    "levels_chart",
    "line_chart",
    "plant_diagram",
    "price_chart",
    "signed_bar",
    "stylesheet",
]
