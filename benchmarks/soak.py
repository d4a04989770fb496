"""A year of the daemon under random faults, its memory along the way, and what the real daemon uses when idle.

python -m benchmarks.soak [--days N] [--seed N] [--realtime]        (Linux, with Mosquitto; needs no data files)
"""

import argparse
import logging
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.replay import row
from tests.support.broker import Mosquitto
from tests.support.cwa_server import CwaServer
from tests.support.daemon_process import DaemonProcess, forecast_of_now, write_noon_site
from tests.support.soak import FRESH_START_DAYS, Soak

MEMORY_TARGET_MB = 300
# The first months fill caches, and lengthen the history that loads are learnt from.
GROWTH_TARGET_MB = 10
IDLE_TARGET = 0.01
STOP_TARGET_S = 5
SHORTEST_IDLE_S = 65


def memory_mb(pid, kind="VmRSS"):
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(kind))
    return int(line.split()[1]) / 1024


def cpu_s(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def memory_row(what, figure_mb):
    return row(what, f"{figure_mb:.0f} MB", f"under {MEMORY_TARGET_MB} MB", figure_mb < MEMORY_TARGET_MB)


def soak_rows(folder, days, seed, realtime):
    memory, began_s = [], time.process_time()
    outcome = Soak(folder, days, seed, realtime=realtime).run(lambda _: memory.append(memory_mb("self")))
    for breach in outcome.breaches[:20]:
        print(breach)
    print(f"Faults: {dict(sorted(outcome.faults.items()))}\nPlans: {dict(sorted(outcome.plans.items()))}\n")
    print(f"Orders: {dict(outcome.orders)}\nSetpoints: {dict(outcome.sources)}\n")
    covered, growth_mb = outcome.hours_covered, max(memory[days // 2 :]) - max(memory[: days // 2])
    return [
        row(f"{days} days, seed {seed}: CPU time", f"{time.process_time() - began_s:.0f} s"),
        row("days with one daemon and journal, at the end", str(max(0, days - FRESH_START_DAYS))),
        row("faults", str(outcome.faults.total())),
        row("hours covered by a checked plan", str(covered), f"all {outcome.hours}", covered == outcome.hours),
        row("breaches of checks, revisions and levels", str(len(outcome.breaches)), "none", not outcome.breaches),
        *(
            row(f"largest jump in {count} midnights on {source}", f"{outcome.largest_jump_kwh[source]:.3f} kWh")
            for source, count in sorted(outcome.midnights.items())
        ),
        *(
            row(f"memory after day {day}", f"{memory[day - 1]:.0f} MB")
            for day in range(days, 0, -(days // 6 or 1))[::-1]
        ),
        row("peak growth, second half over first", f"{growth_mb:.1f} MB", "under 10 MB", growth_mb < GROWTH_TARGET_MB),
        memory_row("peak memory", memory_mb("self", "VmHWM")),
        row("journal at the end", f"{(folder / 'state/dispatcher.sqlite').stat().st_size / 2**20:.1f} MB"),
    ]


def idle_rows(daemon, since):
    time.sleep(max(0, since[0] + SHORTEST_IDLE_S - time.monotonic()))
    pid, span_s = daemon.process.pid, time.monotonic() - since[0]
    share, peak_mb, asked = (cpu_s(pid) - since[1]) / span_s, memory_mb(pid, "VmHWM"), time.monotonic()
    code, stop_s = daemon.stop(), time.monotonic() - asked
    return [
        row(f"real daemon, idle for {span_s:.0f} s: CPU", f"{share:.2%}", "under 1 %", share < IDLE_TARGET),
        memory_row("real daemon: peak memory", peak_mb),
        row("real daemon: SIGTERM to exit", f"{stop_s:.2f} s", "at most 5 s", code == 0 and stop_s <= STOP_TARGET_S),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=365, choices=range(2, 3651), metavar="N")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--realtime", action="store_true", help="with real time on, and faults of meters")
    arguments = parser.parse_args()
    logging.disable(logging.ERROR)  # the faults' alarms are expected
    with tempfile.TemporaryDirectory() as name, Mosquitto(name) as broker, CwaServer(forecast_of_now()) as cwa:
        # The real daemon, with the default engine and both days planned, idles while the soak runs.
        sections = {"schedule": {"plan_at": "00:00"}, "solver": {"engine": "sso-de"}}
        with DaemonProcess(write_noon_site(Path(name, "idle"), broker, cwa, **sections)) as daemon:
            daemon.wait_for_status(lambda now: sum(bool(plan.delivered_at) for plan in now.plans) == 2, "two plans")
            since = time.monotonic(), cpu_s(daemon.process.pid)
            met = soak_rows(Path(name, "soak"), arguments.days, arguments.seed, arguments.realtime)
            met += idle_rows(daemon, since)
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
