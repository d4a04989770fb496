"""Reading load files of 5-minute readings, in time and memory: python -m benchmarks.tables

Ten times the rows should take about ten times as long, and a file beyond the limits should be refused at once.
The real daemon, on Linux with Mosquitto, should stay under 300 MB while it reads ten years and then reads them again.
"""

import io
import resource
import sys
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.soak import MEMORY_TARGET_MB, memory_mb
from forecasts.errors import InputError
from forecasts.loads.file import read_loads
from forecasts.loads.units import LOADS
from forecasts.tables.limits import MAX_BYTES, MAX_ROWS, MAX_UNPACKED_BYTES
from tests.support.broker import Mosquitto, wait_until
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site

YEAR_ROWS = 365 * 288
MOST_GROWTH, SLOWEST_REFUSAL_S = 13, 2


def readings(rows):
    times = pd.date_range("2012-01-01", periods=rows, freq="5min", name="timestamp")
    return pd.DataFrame(np.random.default_rng(0).uniform(800, 1600, (rows, 3)).round(1), times, LOADS)


def clean(path, rows):
    readings(rows).to_csv(path)


def awkward(path, rows):
    """Big5, a title, semicolons, decimal commas, Republic-of-China years without padding, and no order."""
    table = readings(rows).sample(frac=1, random_state=0)
    table.index = pd.Index(
        [f"{at.year - 1911}/{at.month}/{at.day} {at.hour}:{at.minute:02}" for at in table.index], name="timestamp"
    )
    path.write_text("用電紀錄\n" + table.to_csv(sep=";", decimal=","), encoding="cp950")


def workbook(path, rows):
    readings(rows).to_excel(path)


def up_to_now(path, rows):
    """All six columns at full precision, at the scale of the reference site."""
    times = pd.date_range(end=pd.Timestamp.now("UTC").floor("h"), periods=rows, freq="5min", name="timestamp")
    values = np.random.default_rng(0).uniform(20, 40, (rows, 6))
    pd.DataFrame(values, times, [*LOADS, "pv_kw", "wind_kw", "temperature_c"]).to_csv(path)


def too_long_a_sheet(path):
    readings(1).to_excel(small := io.BytesIO(), engine="openpyxl")
    rows = "".join(f'<row r="{row}"><c><v>{row}</v></c></row>' for row in range(3, MAX_ROWS + 100_000)).encode()
    with zipfile.ZipFile(small) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))


def too_many_bytes(path):
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)


def too_many_rows(path):
    path.write_text(f"timestamp,{','.join(LOADS)}\n" + "2019-01-01 00:00,1,1,1\n" * (MAX_ROWS + 1))


def zip_bomb(path):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/workbook.xml", "w") as part,
    ):
        for _ in range(MAX_UNPACKED_BYTES // 10**7 + 1):
            part.write(b" " * 10**7)


def read(path):
    """CPU seconds, the process's peak MB, and the hours read or None if the file was refused."""
    start = time.process_time()
    try:
        hours = len(read_loads(path, "Asia/Taipei").hours)
    except InputError:
        hours = None
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, hours


def measure(write, path, *size):
    """Each step has a new process, so that the peak memory is the reader's own."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(write, path, *size).result()
        return pool.submit(read, path).result()


def daemon_peaks_mb(folder):
    """After the first plans, and after it has read the changed file again."""
    history = Path(folder, "history.csv")
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(up_to_now, history, 10 * YEAR_ROWS).result()
    with Mosquitto(folder) as broker, CwaServer(forecast_of_now()) as cwa:
        sections = {
            "loads": {"history": str(history)},
            "schedule": {"plan_at": "00:00"},
            "solver": {"engine": "sso-de"},
        }
        with DaemonProcess(write_noon_site(Path(folder, "site"), broker, cwa, **sections)) as daemon:
            wait_until(lambda: sum(bool(plan.delivered_at) for plan in daemon.status().plans) == 2, "two plans", 600)
            first = memory_mb(daemon.process.pid, "VmHWM")
            history.touch()
            wait_until(lambda: "history.csv again" in daemon.log, "the second reading", 600)
            return first, memory_mb(daemon.process.pid, "VmHWM")


def main():
    met = True
    with tempfile.TemporaryDirectory() as folder:
        first, second = daemon_peaks_mb(folder)
        print(f"daemon, ten years: {first:.0f} MB, {second:.0f} MB on reading again (target: under {MEMORY_TARGET_MB})")
        met &= second < MEMORY_TARGET_MB
        path = Path(folder) / "loads.xlsx"  # the reader goes by content; pandas wants the suffix
        for write, rows in ((clean, YEAR_ROWS), (awkward, YEAR_ROWS), (workbook, YEAR_ROWS // 10)):
            times_s = []
            for size in (rows, 10 * rows):
                cpu_s, peak_mb, hours = measure(write, path, size)
                print(f"{write.__name__:<18}{size:>10,} rows{cpu_s:>7.2f} s{peak_mb:>6.0f} MB", flush=True)
                met &= hours == size // 12
                times_s.append(cpu_s)
            growth = times_s[1] / times_s[0]
            print(f"{'':<18}ten times the rows take {growth:.1f} times as long (target: at most {MOST_GROWTH})")
            met &= growth <= MOST_GROWTH
        for write in (too_many_bytes, too_many_rows, too_long_a_sheet, zip_bomb):
            cpu_s, _, hours = measure(write, path)
            print(
                f"{write.__name__:<18}{'READ' if hours else 'refused'} in {cpu_s:.2f} s (target: {SLOWEST_REFUSAL_S} s)"
            )
            met &= hours is None and cpu_s <= SLOWEST_REFUSAL_S
    print("Targets met." if met else "Targets MISSED.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
