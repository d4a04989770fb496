"""`report.html`: one file that needs no network."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup

from dispatcher.charts import box_chart, line_chart
from dispatcher.compare import tables
from dispatcher.compare.contenders import RANKED, SSO, SWEEP
from dispatcher.compare.experiment import Trial
from dispatcher.compare.results import Comparison
from dispatcher.compare.summary import gaps_of, optimum_of, runs_of
from dispatcher.reports.page import render

SMALLEST_GAP = 1e-6  # where a curve that reaches the optimum ends, on an axis that has no zero
KINDS = {name: f"s{index}" for index, name in enumerate([*RANKED, *SWEEP])}


def report_html(comparison: Comparison, trials: Sequence[Trial]) -> Iterator[str]:
    days = [
        (day, _charts(trial, RANKED), _charts(trial, (SSO, *SWEEP)))
        for day, trial in zip(comparison.days, trials, strict=True)
    ]
    title = f"Search algorithms compared on {comparison.site}"
    return render("dispatcher.compare", "report.html", title, comparison=comparison, days=days, tables=tables)


def _charts(trial: Trial, names: Sequence[str]) -> Markup:
    gaps = {name: [1000 * gap for gap in gaps_of(trial, name)] for name in names}
    curves = {name: _median_curve(trial, name) for name in names}
    return box_chart("Final gap to the optimum", gaps, KINDS, unit="thousandths of score") + line_chart(
        "Convergence: median gap to the optimum", curves, KINDS, x_label="thousands of evaluations", log_y=True
    )


def _median_curve(trial: Trial, name: str) -> tuple[list[float], list[float]]:
    curves = [run.curve for run in runs_of(trial, name)]
    evaluations = curves[0][:, 0]
    scores = np.median([np.interp(evaluations, *curve.T) for curve in curves], axis=0)
    return (evaluations / 1000).tolist(), np.maximum(optimum_of(trial) - scores, SMALLEST_GAP).tolist()
