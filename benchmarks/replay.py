"""The replay of 2019 against its targets: time, the memory of all its processes, and growth with the days.

python -m benchmarks.replay [--only milp | sso-de] [--days N]        (Linux: memory is read from /proc)
"""

import argparse
import datetime as dt
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from benchmarks.days import DATA
from tests.support.processes import descendants
from tests.support.reference import REFERENCE

FIRST = dt.date(2019, 1, 1)
YEAR_DAYS = 365
YEAR_TARGETS_S = {"milp": 60, "sso-de": 240}
MEMORY_TARGET_MB = 500
# Later days learn from a longer history and have cooling to plan, so they cost somewhat more. Square growth gives 2.
GROWTH_TARGET = 1.25


@dataclass(frozen=True)
class Measured:
    days: int
    wall_s: float
    cpu_s: float
    peak_mb: float


def measure(engine, days):
    """Run the command as a user would. The memory is the sum of each process's own peak, which never understates."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as said:
        options = {
            "--config": REFERENCE / "site.toml",
            "--from": FIRST,
            "--to": FIRST + dt.timedelta(days=days - 1),
            "--weather": DATA / "weather" / "467110_hourly_2019.csv",
            "--loads": DATA / "loads" / "campus_2019.csv",
            "--engine": engine,
            "--out": folder,
        }
        command = [
            sys.executable,
            "-m",
            "dispatcher",
            "replay",
            *(f"{name}={value}" for name, value in options.items()),
        ]
        peaks_mb, cpu_before_s, began = {}, children_cpu_s(), time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=said) as process:
            while process.poll() is None:
                for pid in (process.pid, *descendants(process.pid)):
                    peaks_mb[pid] = peak_mb(pid) or peaks_mb.get(pid, 0.0)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.1)
        wall_s = time.perf_counter() - began
        if process.returncode:
            said.seek(0)
            sys.exit(said.read())
        replayed = json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))["days"]
    if replayed != days:
        sys.exit(f"Only {replayed} of {days} days were replayed.")
    return Measured(days, wall_s, children_cpu_s() - cpu_before_s, sum(peaks_mb.values()))


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def peak_mb(pid):
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    return None


def row(what, figure, target="", met=None):
    print(f"{what:<44}{figure:>10}   {target:<16}{'' if met is None else 'met' if met else 'MISSED'}", flush=True)
    return met is not False


def engine_rows(engine, run):
    name, target_s = f"{engine}, {run.days} days", YEAR_TARGETS_S[engine]
    judged = (f"at most {target_s} s", run.wall_s <= target_s) if run.days == YEAR_DAYS else ()
    return [
        row(f"{name}: time", f"{run.wall_s:.1f} s", *judged),
        row(f"{name}: CPU time, on {run.cpu_s / run.wall_s:.2f} cores", f"{run.cpu_s:.1f} s"),
        row(
            f"{name}: summed peak memory",
            f"{run.peak_mb:.0f} MB",
            f"under {MEMORY_TARGET_MB} MB",
            run.peak_mb < MEMORY_TARGET_MB,
        ),
    ]


def growth_rows(whole):
    quarter, half = (measure("milp", max(whole.days // parts, 1)) for parts in (4, 2))
    growth = (whole.wall_s / whole.days) / (half.wall_s / half.days)
    return [
        *(row(f"milp, {run.days} days: time", f"{run.wall_s:.1f} s") for run in (quarter, half)),
        row(
            "time a day, all days over the first half",
            f"{growth:.2f}",
            f"at most {GROWTH_TARGET}",
            growth <= GROWTH_TARGET,
        ),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=list(YEAR_TARGETS_S), help="one engine, and no growth")
    parser.add_argument("--days", type=int, default=YEAR_DAYS, help="fewer days, whose time is not judged")
    arguments = parser.parse_args()
    met = []
    for engine in [arguments.only] if arguments.only else YEAR_TARGETS_S:
        run = measure(engine, arguments.days)
        met += engine_rows(engine, run)
        if engine == "milp" and not arguments.only:
            met += growth_rows(run)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
