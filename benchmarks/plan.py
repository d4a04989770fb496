"""Times `dispatcher plan` as a process, with a year's load and weather files: `python -m benchmarks.plan`.

The median wall time of five runs is judged. One run before them compiles the modules and fills the disk's cache.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dispatcher.config.template import config_text

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DATE = "2019-07-17"
RUNS = 5
TARGET_S = 2.0


def timed(command):
    """Wall and CPU seconds."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    began, before = time.perf_counter(), os.times()
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    after = os.times()
    cpu_s = after.children_user + after.children_system - before.children_user - before.children_system
    return time.perf_counter() - began, cpu_s


def main():
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder) / "config.toml"
        config.write_text(config_text(), encoding="utf-8")
        command = [sys.executable, "-m", "dispatcher", "plan", "--config", config, "--date", DATE]
        command += ["--loads", DATA / "loads" / "campus_2019.csv"]
        command += ["--weather", DATA / "weather" / "467110_hourly_2019.csv"]
        timed(command)
        walls_s, cpus_s = zip(*(timed(command) for _ in range(RUNS)), strict=True)
    wall_s = statistics.median(walls_s)
    print(
        f"wall time: median {wall_s:.2f} s, {min(walls_s):.2f} to {max(walls_s):.2f} s (target: at most {TARGET_S} s)"
    )
    print(f"CPU time: median {statistics.median(cpus_s):.2f} s")
    return int(wall_s > TARGET_S)


if __name__ == "__main__":
    sys.exit(main())
