"""`dispatcher replay` on the stand-in data as a user would run it, with its time and memory (read from /proc)."""

import datetime as dt
import json
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.days import DATA
from tests.support.processes import descendants
from tests.support.site import write_site


@dataclass(frozen=True)
class Run:
    """A site in tests/reference, and how it is replayed. `contract` is pairs of a key and its kW."""

    site: str
    realtime: bool = True
    co2_price: int | None = None
    contract: tuple = ()
    quarter_hours: bool = False
    delay_minutes: int = 0
    engine: str = "milp"

    def __str__(self):
        parts = [self.site, self.engine != "milp" and self.engine, not self.realtime and "no real time"]
        parts += [
            self.co2_price is not None and f"{self.co2_price} a tonne",
            self.contract and "+".join(f"{kw:g}" for _, kw in self.contract) + " kW",
            self.quarter_hours and "quarter hours",
            self.delay_minutes and f"{self.delay_minutes} min late",
        ]
        return ", ".join(filter(None, parts))

    @property
    def loads(self):
        name = "building_15min" if self.quarter_hours else "hospital" if self.site == "hospital" else "campus"
        return DATA / "loads" / f"{name}_2019.csv"

    def write_config(self, folder):
        sections = {"realtime": {"enabled": self.realtime}}
        if self.co2_price is not None:
            weights = dict.fromkeys(("cost", "co2", "energy_utilization"))
            sections["objective"] = weights | {"co2_price_per_t": self.co2_price}
        if self.contract:
            sections["tariff"] = {"contract": dict(self.contract)}
        return write_site(folder, self.site, **sections)


@dataclass(frozen=True)
class Measured:
    summary: dict
    wall_s: float
    cpu_s: float
    peak_mb: float


@cache
def measure(run, first, days, keep=None):
    """The memory is the sum of each process's own peak, which never understates. Results stay in the folder `keep`."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as said:
        out = Path(keep or folder, f"{run}, {days} days".replace(", ", "_").replace(" ", "-"))
        options = {
            "--config": run.write_config(Path(folder, "site")),
            "--from": first,
            "--to": first + dt.timedelta(days=days - 1),
            "--weather": DATA / "weather" / "467110_hourly_2019.csv",
            "--loads": run.loads,
            "--engine": run.engine,
            "--reading-delay": run.delay_minutes,
            "--out": out,
        }
        command = [sys.executable, "-m", "dispatcher", "replay", *(f"{key}={value}" for key, value in options.items())]
        peaks_mb, cpu_before_s, began = {}, children_cpu_s(), time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=said) as process:
            while process.poll() is None:
                for pid in (process.pid, *descendants(process.pid)):
                    peaks_mb[pid] = peak_mb(pid) or peaks_mb.get(pid, 0.0)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.25)
        wall_s = time.perf_counter() - began
        if process.returncode:
            said.seek(0)
            sys.exit(said.read())
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    if summary["days"] != days:
        sys.exit(f"{run}: only {summary['days']} of {days} days were replayed.")
    if (bool(summary["realtime"]), bool(summary["contract_advice"])) != (run.realtime, bool(run.contract)):
        sys.exit(f"{run}: the settings did not reach the replay.")
    return Measured(summary, wall_s, children_cpu_s() - cpu_before_s, sum(peaks_mb.values()))


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def peak_mb(pid):
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    return None
