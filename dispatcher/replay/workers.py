"""Work, spread over processes. Each strategy stays in one process and takes its days in order."""

import os
import signal
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from dispatcher.replay.days import DayInputs, Outcome
from dispatcher.replay.strategies import Strategy

Result = TypeVar("Result")

_strategies: dict[Hashable, Strategy] = {}  # in a worker, those that it was given


class Workers:
    """Work in one lane is done in order. With no pools, it is all done at once, in this process."""

    def __init__(self, pools: Sequence[ProcessPoolExecutor]) -> None:
        self._pools = pools

    def submit(self, lane: int, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
        if self._pools:
            return self._pools[lane % len(self._pools)].submit(work, *arguments)
        job = Future[Result]()
        job.set_result(work(*arguments))
        return job

    def adopt(self, lane: int, strategy: Strategy) -> Callable[[DayInputs], Future[Outcome]]:
        """Gives a function that hands the strategy a day."""
        if not self._pools:
            return lambda inputs: self.submit(lane, strategy.run, inputs)
        self.submit(lane, _keep, id(strategy), strategy)
        return lambda inputs: self.submit(lane, _run, id(strategy), inputs)


@contextmanager
def working(count: int) -> Iterator[Workers]:
    """The workers end when the block does, however it does, and also if this process is killed."""
    # A fresh interpreter loads only what its own work needs, so it is far smaller than a copy of this one.
    context = get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    with watched, ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, context, _begin, (watched,))) for _ in range(count)]
        stack.callback(lifeline.close)
        yield Workers(pools)


def _begin(watched: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and is the parent's to answer
    threading.Thread(target=_end_with, args=(watched,), daemon=True).start()


def _end_with(watched: Connection) -> None:
    watched.poll(None)  # nothing is ever sent: this returns when the parent's end closes
    os._exit(0)


def _keep(key: Hashable, strategy: Strategy) -> None:
    _strategies[key] = strategy


def _run(key: Hashable, inputs: DayInputs) -> Outcome:
    return _strategies[key].run(inputs)
