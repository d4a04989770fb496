"""Strategies, spread over processes. Each stays in one process and takes its days in order."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from multiprocessing.connection import Connection

from dispatcher.records.plan import Plan
from dispatcher.replay.strategies import DISPATCHER, DayInputs, SettledDay, Strategy

Job = Future[tuple[SettledDay, Plan | None]]
Strategies = Sequence[Mapping[str, Strategy]]  # for each configuration, by name

_strategies: list[Mapping[str, Strategy]] = []  # in a worker, its own copies


@contextmanager
def working_on(strategies: Strategies, workers: int) -> Iterator[Callable[[int, str, DayInputs], Job]]:
    """Gives a function that hands a day to one strategy of the n-th configuration.

    The workers end when the block does, however it does, and also if this process is killed.
    """
    if workers == 0:
        yield lambda number, name, inputs: _done(strategies[number][name].run(inputs))
        return
    # A fresh interpreter needs neither pandas nor pvlib, so it is far smaller than a copy of this one.
    context = get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    with watched, ExitStack() as stack:
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, context, _begin, (strategies, watched))) for _ in range(workers)
        ]
        stack.callback(lifeline.close)
        # The dispatcher is the heaviest, so the others and a second configuration's dispatcher go to the next worker.
        yield lambda n, name, inputs: pools[(n + (name != DISPATCHER)) % workers].submit(_run, n, name, inputs)


def _done(result: tuple[SettledDay, Plan | None]) -> Job:
    job = Job()
    job.set_result(result)
    return job


def _begin(strategies: Strategies, watched: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and is the parent's to answer
    _strategies.extend(strategies)
    threading.Thread(target=_end_with, args=(watched,), daemon=True).start()


def _end_with(watched: Connection) -> None:
    watched.poll(None)  # nothing is ever sent: this returns when the parent's end closes
    os._exit(0)


def _run(number: int, name: str, inputs: DayInputs) -> tuple[SettledDay, Plan | None]:
    return _strategies[number][name].run(inputs)
