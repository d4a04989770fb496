"""Runs the default engine in a process of its own, so that the peak memory is the solver's alone."""

import pickle
import subprocess
import sys
import time
from pathlib import Path

from solver.engines import solve
from solver.solution import Settings


def measure(cases):
    """For each case, its solution and CPU seconds; and the process's peak memory in MB."""
    problems = [(case.plant, case.day, case.weights) for case in cases]
    command = [sys.executable, "-m", "benchmarks.default_engine"]
    return pickle.loads(
        subprocess.run(command, input=pickle.dumps(problems), stdout=subprocess.PIPE, check=True).stdout
    )


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def peak_mb():
    """Linux only. `getrusage` would report the parent's peak, which a child inherits."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text(encoding="utf-8").splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e6


if __name__ == "__main__":
    runs = [timed(solve, *problem, Settings()) for problem in pickle.load(sys.stdin.buffer)]
    pickle.dump((runs, peak_mb()), sys.stdout.buffer)
