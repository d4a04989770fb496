"""The files that a comparison writes."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from dispatcher.compare.experiment import Trial
from dispatcher.compare.report import report_html
from dispatcher.compare.results import Comparison
from dispatcher.compare.summary import optimum_of
from dispatcher.records.spreadsheet import Row, write_csv
from dispatcher.reports.folder import REPORT, Job
from dispatcher.reports.page import write_page

RESULTS, FIGURES, RUNS = "comparison.json", "algorithms.csv", "runs.csv"
FILES = (RESULTS, FIGURES, RUNS, REPORT)
COMPARISON = Job("comparison", "|".join(map(re.escape, FILES)), mark=(RESULTS, b'"friedman"'))


def write_files(folder: Path, comparison: Comparison, trials: Sequence[Trial]) -> None:
    (folder / RESULTS).write_text(comparison.model_dump_json(indent=2) + "\n", encoding="utf-8")
    write_csv(folder / FIGURES, _figure_rows(comparison))
    write_csv(folder / RUNS, _run_rows(trials))
    write_page(folder / REPORT, report_html(comparison, trials))


def _figure_rows(comparison: Comparison) -> Iterator[Row]:
    for day in comparison.days:
        for figures in {figures.algorithm: figures for figures in (*day.algorithms, *day.cr_sweep)}.values():
            yield day.model_dump(include={"date", "loads", "season", "optimum"}) | figures.model_dump()


def _run_rows(trials: Sequence[Trial]) -> Iterator[Row]:
    for trial in trials:
        optimum = optimum_of(trial)
        for run in trial.runs:
            yield {
                "date": trial.case.date,
                "loads": trial.case.loads,
                "algorithm": run.algorithm,
                "seed": run.seed,
                "score": run.score,
                "gap": optimum - run.score,
                "valid": run.valid,
                "evaluations": run.evaluations,
                "cpu_s": round(run.cpu_s, 4),
            }
