"""Every algorithm, seed and day, spread over the processor's cores."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context, parent_process

from dispatcher.compare.contenders import RANKED, SWEEP
from dispatcher.compare.runs import Case, ExactResult, Run, run_once, solve_exactly
from solver.milp.optimiser import SolverError
from solver.topsis import Weights

MOST_WORKERS = 8
MANY_DAYS = 10
PROGRESS_EVERY_S = 5.0


class ExperimentError(RuntimeError):
    """The input was good, but the comparison could not be finished."""


@dataclass(frozen=True)
class Design:
    """`time_limit_s` is the exact engine's, for each day."""

    runs: int
    generations: int
    weights: Weights
    time_limit_s: float


@dataclass(frozen=True, eq=False)
class Trial:
    """One day, with all its runs."""

    case: Case
    optimum: ExactResult
    runs: tuple[Run, ...]


def run_all(cases: Sequence[Case], design: Design, say: Callable[[str], None]) -> list[Trial]:
    entries = [(name, seed) for name in (*RANKED, *SWEEP) for seed in range(design.runs)]
    total = len(cases) * len(entries)
    say(f"{len(cases)} day(s), {len(RANKED) + len(SWEEP)} settings, {design.runs} seed(s): {total} runs.")
    if len(cases) > MANY_DAYS:
        say("To take less time, choose days with --date, or lower --runs or --generations.")
    with _workers() as pool:
        optima = _optima(pool, cases, design)
        pending = [
            [pool.submit(run_once, case, optimum, name, seed, design.generations) for name, seed in entries]
            for case, optimum in zip(cases, optima, strict=True)
        ]
        began = told = time.monotonic()
        for done, future in enumerate((future for day in pending for future in day), start=1):
            future.result()
            if (now := time.monotonic()) - told >= PROGRESS_EVERY_S and done < total:
                told = now
                say(f"{done} of {total} runs, about {_span((now - began) * (total - done) / done)} left")
    say(f"{total} of {total} runs")
    runs = [tuple(future.result() for future in day) for day in pending]
    return [Trial(*parts) for parts in zip(cases, optima, runs, strict=True)]


def _optima(pool: Executor, cases: Sequence[Case], design: Design) -> list[ExactResult]:
    pending = [pool.submit(solve_exactly, case, design.weights, design.time_limit_s) for case in cases]
    optima = []
    for case, future in zip(cases, pending, strict=True):
        try:
            optima.append(future.result())
        except SolverError as error:
            raise ExperimentError(
                f"The exact engine could not solve {case.date} of {case.loads} ({error}), so there is nothing to "
                "measure against. Raise solver.time_limit_s, or choose other days with --date."
            ) from None
    return optima


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


@contextmanager
def _workers() -> Iterator[Executor]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ProcessPoolExecutor(min(cores, MOST_WORKERS), get_context("spawn"), _follow_parent)
    try:
        yield pool
    except BrokenProcessPool:
        raise ExperimentError("A worker process was ended, perhaps for lack of memory. Nothing was written.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does, even if it is killed."""

    def watch() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
