"""Replays of 2019 against their targets: regret, the simple strategies, late readings, the bill, time and memory.

python -m benchmarks.replay [--only GROUP...] [--sites SITE...] [--days N] [--from DATE] [--keep DIR]

Groups share their runs. `plans` is the replay without real time, on each engine. Only a whole year is judged.
"""

import argparse
import datetime as dt
import sys
from functools import partial

from benchmarks.replay_runs import Run, measure

FIRST, YEAR_DAYS = dt.date(2019, 1, 1), 365
REGRET_TARGETS = {"site": 0.0075, "no-rules": 0.0075, "time-of-use": 0.0075, "on-off": 0.015, "hospital": 0.0075}
WITHOUT_RULES = ("no-rules", "time-of-use", "on-off", "hospital")
BASELINES = ("follow_electric_load", "follow_thermal_load", "separate_production")
YEAR_TARGET_S, HOSPITAL_TARGET_S, MEMORY_TARGET_MB = 90, 900, 500
PLANS_TARGETS_S = {"milp": 60, "sso-de": 240}
# Later days learn from a longer history and have cooling to plan, so they cost somewhat more. Square growth gives 2.
GROWTH_TARGET = 1.25


def row(what, figure, target="", met=None):
    print(f"{what:<62}{figure:>12}   {target:<22}{'' if met is None else 'met' if met else 'MISSED'}", flush=True)
    return met is not False


def regret_rows(site, replay):
    summary, target = replay(Run(site)).summary, REGRET_TARGETS[site]
    ours, counts = summary["strategies"]["dispatcher"], summary["realtime"]
    yield f"{site}: regret", f"{ours['regret']:.2%}", f"at most {target:.2%}", ours["regret"] <= target
    yield f"{site}: unserved", f"{ours['unserved_kwh']:.1f} kWh", "none", ours["unserved_kwh"] == 0
    yield f"{site}: regret of the plan alone", f"{summary['strategies']['plan_only']['regret']:.2%}"
    yield f"{site}: 1,000 NTD, t", f"{ours['total_cost'] / 1e3:,.0f}, {ours['net_co2_kg'] / 1e3:,.0f}"
    yield f"{site}: re-plans, fallbacks", f"{sum(counts['replans'].values())}, {sum(counts['fallbacks'].values())}"


def baseline_rows(site, replay):
    for name in BASELINES if site in WITHOUT_RULES else ():
        ratio = replay(Run(site)).summary["savings"][name]["weighted_ratio"]
        yield f"{site}: weighted, over {name}", f"{ratio:.4f}", "under 1", ratio < 1


def delay_rows(site, replay):
    if site == "no-rules":
        run = Run(site, delay_minutes=60)
        summary = replay(run).summary
        ours, plans = (summary["strategies"][name]["regret"] for name in ("dispatcher", "plan_only"))
        ratio = summary["savings"]["plan_only"]["weighted_ratio"]
        yield f"{run}: regret", f"{ours:.2%}", f"under the plan's {plans:.2%}", ours < plans
        yield f"{run}: weighted, over plan_only", f"{ratio:.4f}", "under 1", ratio < 1


def bill_rows(site, replay):
    if site not in ("time-of-use", "hospital"):
        return
    run = Run(site, contract_kw=1000 if site == "hospital" else 100)
    summary = replay(run).summary
    cost, excess = (summary["strategies"]["dispatcher"][key] for key in ("total_cost", "excess_cost"))
    advised_kw = summary["contract_advice"]["regular_kw"]
    if site == "hospital":
        yield f"{run}: excess, of the bill", f"{excess / cost:.3%}", "under 0.2%", excess / cost < 0.002
        yield f"{run}: bill", f"{cost:,.0f}"
        yield f"{run}: advice", f"{advised_kw:,.0f} kW", "850 to 1,150 kW", 850 <= advised_kw <= 1150
    else:
        yield f"{run}: excess", f"{excess:,.0f}", "none", excess == 0
        yield f"{run}: bill", f"{cost:,.0f}", "at most 3,330,000", cost <= 3.33e6
        yield f"{run}: advice", f"{advised_kw:,.0f} kW"
    yield f"{run}: time", f"{replay(run).wall_s:.1f} s"


def budget(run, replay, target_s):
    took = replay(run)
    yield f"{run}: time", f"{took.wall_s:.1f} s", f"at most {target_s} s", took.wall_s <= target_s
    yield f"{run}: CPU time, on {took.cpu_s / took.wall_s:.2f} cores", f"{took.cpu_s:.1f} s"
    judged = () if run.site == "hospital" else (f"under {MEMORY_TARGET_MB} MB", took.peak_mb < MEMORY_TARGET_MB)
    yield f"{run}: summed peak memory", f"{took.peak_mb:.0f} MB", *judged


def speed_rows(site, replay):
    yield from budget(Run(site), replay, HOSPITAL_TARGET_S if site == "hospital" else YEAR_TARGET_S)


def plans_rows(site, replay):
    if site == "site":
        for engine, target_s in PLANS_TARGETS_S.items():
            yield from budget(Run(site, realtime=False, engine=engine), replay, target_s)
        whole = replay(run := Run(site, realtime=False))
        days = whole.summary["days"]
        growth = (whole.wall_s / days) / (replay(run, days=(days + 1) // 2).wall_s / ((days + 1) // 2))
        target = f"at most {GROWTH_TARGET}"
        yield f"{run}: time a day, all days over the first half", f"{growth:.2f}", target, growth <= GROWTH_TARGET


GROUPS = {
    "regret": regret_rows,
    "baselines": baseline_rows,
    "speed": speed_rows,
    "delay": delay_rows,
    "bill": bill_rows,
    "plans": plans_rows,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--sites", nargs="+", choices=list(REGRET_TARGETS), default=list(REGRET_TARGETS))
    parser.add_argument("--from", dest="first", type=dt.date.fromisoformat, default=FIRST)
    parser.add_argument("--days", type=int, default=YEAR_DAYS)
    parser.add_argument("--keep", help="a folder in which to keep each run's report and tables")
    arguments = parser.parse_args()
    replay = partial(measure, first=arguments.first, days=arguments.days, keep=arguments.keep)
    shown = 4 if arguments.days == YEAR_DAYS else 2
    met = [
        row(*found[:shown])
        for site in arguments.sites
        for name in arguments.only
        for found in GROUPS[name](site, replay)
    ]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
