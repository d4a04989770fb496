"""The tables as text cells, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

from dispatcher.compare.results import AlgorithmResults, Comparison, DayResults, Dunnett
from dispatcher.compare.significance import p_text


class Cells(NamedTuple):
    """The first column names the row, and the others are figures."""

    headings: Sequence[str]
    rows: list[Sequence[str]]


def ranking_cells(comparison: Comparison) -> Cells:
    return Cells(
        ("Algorithm", "Mean rank", "Mean gap", "CPU s", "Evaluations"),
        [
            (
                f"{it.place}. {it.algorithm}",
                f"{it.mean_rank:.2f}",
                f"{it.mean_gap:.6f}",
                *_effort(it.cpu_s, it.evaluations),
            )
            for it in comparison.ranking
        ],
    )


def figure_cells(figures: Sequence[AlgorithmResults]) -> Cells:
    return Cells(
        ("Algorithm", "Best", "Worst", "Mean", "Deviation", "Gap", "CPU s", "Evaluations"),
        [
            (
                it.algorithm,
                *(
                    "-" if score is None else f"{score:.6f}"
                    for score in (it.best, it.worst, it.mean, it.deviation, it.gap)
                ),
                *_effort(it.cpu_s, it.evaluations),
            )
            for it in figures
        ],
    )


def dunnett_cells(test: Dunnett) -> Cells:
    return Cells(
        ("Algorithm", f"Score over {test.control}", "t", "Significance", "Verdict"),
        [
            (it.algorithm, f"{it.advantage:+.6f}", f"{it.statistic:+.2f}", p_text(it.p_value), it.verdict)
            for it in test.contrasts
        ],
    )


def day_line(day: DayResults) -> str:
    bound = "no proven bound" if day.score_bound is None else f"proven bound {day.score_bound:.6f}"
    season = "spring and autumn" if day.season == "spring" else day.season
    return f"{day.loads}, with the paper's {season} settings. Optimum {day.optimum:.6f}, {bound}."


def _effort(cpu_s: float, evaluations: float) -> tuple[str, str]:
    return f"{cpu_s:.2f}", f"{evaluations:,.0f}"
