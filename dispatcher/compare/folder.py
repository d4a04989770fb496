"""The output folder. A comparison replaces only an earlier comparison's files."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from dispatcher.compare.experiment import Trial
from dispatcher.compare.report import report_html
from dispatcher.compare.results import Comparison
from dispatcher.compare.summary import optimum_of
from dispatcher.records.spreadsheet import Row, write_csv
from forecasts.errors import InputError

RESULTS, FIGURES, RUNS, REPORT = NAMES = ("comparison.json", "algorithms.csv", "runs.csv", "report.html")


def claim(out: Path) -> None:
    """Find out before the long work, not after it, whether its results can be written."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"--out {out} is not a folder that can be written to ({error.strerror}). Give another."
        ) from None
    ours = _holds_a_comparison(out)
    for path in (out / name for name in NAMES):
        if path.exists() and not (ours and path.is_file()):
            raise InputError(f"{path} is not from an earlier comparison. Move it, or give --out another folder.")


def write(out: Path, comparison: Comparison, trials: Sequence[Trial]) -> None:
    """All four files are complete before the first one replaces anything."""
    with tempfile.TemporaryDirectory(prefix=".compare-", dir=out) as folder:
        stage = Path(folder)
        (stage / RESULTS).write_text(comparison.model_dump_json(indent=2) + "\n", encoding="utf-8")
        write_csv(stage / FIGURES, _figure_rows(comparison))
        write_csv(stage / RUNS, _run_rows(trials))
        (stage / REPORT).write_text(report_html(comparison, trials), encoding="utf-8")
        for name in NAMES:
            (stage / name).replace(out / name)


def _holds_a_comparison(out: Path) -> bool:
    try:
        return b'"friedman"' in (out / RESULTS).read_bytes()
    except OSError:
        return False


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
