"""Chains of days, spread over processes. A chain stays in one process and takes its days in order."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from multiprocessing.connection import Connection

from dispatcher.replay.chains import Chain, DayInputs, Outcome

Submit = Callable[[int, DayInputs], Future[Outcome]]

_chains: list[Chain] = []  # in a worker, its own copies


@contextmanager
def working_on(chains: Sequence[Chain], places: Sequence[int], workers: int) -> Iterator[Submit]:
    """Gives a function that hands a day to the n-th chain, which runs in worker `places[n] % workers`.

    The workers end when the block does, however it does, and also if this process is killed.
    """
    if workers == 0:
        yield lambda number, inputs: _done(chains[number].play(inputs))
        return
    # A fresh interpreter needs neither pandas nor pvlib, so it is far smaller than a copy of this one.
    context = get_context("spawn")
    watched, lifeline = context.Pipe(duplex=False)
    with watched, ExitStack() as stack:
        pools = [
            stack.enter_context(ProcessPoolExecutor(1, context, _begin, (chains, watched))) for _ in range(workers)
        ]
        stack.callback(lifeline.close)
        yield lambda number, inputs: pools[places[number] % workers].submit(_play, number, inputs)


def _done(outcome: Outcome) -> Future[Outcome]:
    future: Future[Outcome] = Future()
    future.set_result(outcome)
    return future


def _begin(chains: Sequence[Chain], watched: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and is the parent's to answer
    _chains.extend(chains)
    threading.Thread(target=_end_with, args=(watched,), daemon=True).start()


def _end_with(watched: Connection) -> None:
    watched.poll(None)  # nothing is ever sent: this returns when the parent's end closes
    os._exit(0)


def _play(number: int, inputs: DayInputs) -> Outcome:
    return _chains[number].play(inputs)
