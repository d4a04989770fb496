"""Random plants and days in closed loop, each under one fault of a meter, against the same day with honest meters.

python -m benchmarks.meter_faults [--days N] [--faults N] [--seed N] [--honest-days N]        (needs no data files)
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

from benchmarks.replay import row
from tests.support import closed_loop as loops
from tests.support.meter_faults import NOISE, trial
from tests.support.site import HOSPITAL


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=40)
    parser.add_argument("--faults", type=int, default=5, help="for each day")
    parser.add_argument("--seed", type=int, default=1000, help="the first day's")
    parser.add_argument("--honest-days", type=int, default=7, help="of the hospital, with a step each minute")
    arguments, found = parser.parse_args(), []
    logging.disable(logging.ERROR)  # the faults' alarms are expected
    for seed in range(arguments.seed, arguments.seed + arguments.days):
        with tempfile.TemporaryDirectory() as folder:
            for breach in trial(Path(folder), seed, arguments.faults):
                print(breach, flush=True)
                found.append(breach)
    met = [row(f"breaches under {arguments.days * arguments.faults} faults", str(len(found)), "none", not found)]
    with tempfile.TemporaryDirectory() as folder:
        sections = HOSPITAL | {"tariff": {"contract": {"regular_kw": 1000}}}
        loop = loops.closed_loop(Path(folder), f"{loops.DATE} 00:00", loops.sample_loads("hospital"), sections, NOISE)
        raised = loop.run(arguments.honest_days * 1440).raised() & loops.METER_ALARMS
    what = f"alarms about honest meters in {arguments.honest_days} days"
    met.append(row(what, ", ".join(sorted(raised)) or "none", "none", not raised))
    print(f"Changes of alarm in that run: {loop.alarm_changes()}")
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
