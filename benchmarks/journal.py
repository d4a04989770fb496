"""How fast real time fills the reference site's journal, with every meter reporting each minute with 2 % noise.

python -m benchmarks.journal [--hours N]        (needs no data files)
"""

import argparse
import random
import sys
import tempfile
from pathlib import Path

from benchmarks.replay import row
from dispatcher.demo.plant import SimulatedPlant
from dispatcher.mqtt.payloads import Setpoint
from dispatcher.planning.problem import configured_state
from tests.support.simulation import Simulation, write_history

TARGET_MB = 100
TABLES = ("setpoints", "quarters")


def live_a_minute(site, village, nightly, noise):
    sent = dict(site.broker.log)
    orders = {device: Setpoint.model_validate_json(sent[f"setpoint/{device}"]) for device in site.config.plan_devices}
    village.run(nightly.step_at(site.now), orders, 1 / 60)
    step = nightly.step_at(site.now)
    loads = village.loads | {"pv_kw": step.pv_kw, "wind_kw": step.wind_kw}
    site.report("loads", **{name: value * noise() for name, value in loads.items()})
    for device, power_kw in village.power_kw.items():
        soc = min(village.socs[device] * noise(), 1) if device in village.socs else None
        site.report(device, power_kw=power_kw * noise(), soc=soc)
    site.advance(minutes=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=24, choices=range(1, 25), metavar="N")
    hours, draw = parser.parse_args().hours, random.Random(0)
    with tempfile.TemporaryDirectory() as name:
        sections = write_history(Path(name), "2027-07-09") | {"realtime": {"enabled": True}}
        site = Simulation(Path(name), f"2027-07-09 {24 - hours:02}:00", **sections).start()
        village, nightly = (
            SimulatedPlant(site.config, configured_state(site.config), "village"),
            site.broker.plan(site.today),
        )
        for _ in range(60 * hours - 1):
            live_a_minute(site, village, nightly, lambda: draw.gauss(1, 0.02))
        with site.daemon.journal.database.reading() as connection:
            sizes = dict(connection.execute("SELECT name, sum(pgsize) FROM dbstat GROUP BY name"))
        counts = site.daemon.status().counters
        site.stop()
    yearly_mb = {table: sizes[table] * 8760 / hours / 1e6 for table in (*TABLES, "plans")}
    for count in ("realtime_steps", "realtime_fallbacks", "plans_made"):
        row(f"{count} in {hours} hours", str(counts[count]))
    for table, size_mb in yearly_mb.items():
        row(f"a year of {table}", f"{size_mb:.0f} MB")
    total_mb = sum(yearly_mb.values())
    sys.exit(0 if row("all three", f"{total_mb:.0f} MB", f"under {TARGET_MB} MB", total_mb < TARGET_MB) else 1)


if __name__ == "__main__":
    main()
