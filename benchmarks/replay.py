"""Replays of 2019 against their targets: regret, the simple strategies, late readings, contracts, time and memory.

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
BASELINES = ("timer", "follow_electric_load", "follow_thermal_load", "separate_production")
CARBON_FEE = 300  # NTD for a tonne, in Taiwan
CONTRACT_TARGETS = {1000: 0.0075, 200: 0.02}  # the hospital's cost_regret, by its regular_kw
YEAR_TARGETS_S = {"site": 90, "no-rules": 90, "time-of-use": 90, "on-off": 240, "hospital": 900}
QUARTER_HOURS_TARGET_S, MEMORY_TARGET_MB = 240, 500
PLANS_TARGETS_S = {"milp": 60, "sso-de": 240}
# Later days learn from a longer history and have cooling to plan, so they cost somewhat more. Square growth gives 2.
GROWTH_TARGET = 1.25


def row(what, figure, target="", met=None):
    print(f"{what:<92}{figure:>24}   {target:<22}{'' if met is None else 'met' if met else 'MISSED'}", flush=True)
    return met is not False


def regret_rows(site, replay):
    summary, target = replay(Run(site)).summary, REGRET_TARGETS[site]
    ours, counts = summary["strategies"]["dispatcher"], summary["realtime"]
    yield f"{site}: regret", f"{ours['regret']:.2%}", f"at most {target:.2%}", ours["regret"] <= target
    yield f"{site}: unserved", f"{ours['unserved_kwh']:.1f} kWh", "none", ours["unserved_kwh"] == 0
    yield f"{site}: regret of the plan alone", f"{summary['strategies']['plan_only']['regret']:.2%}"
    yield f"{site}: 1,000 NTD, t", f"{ours['total_cost'] / 1e3:,.0f}, {ours['net_co2_kg'] / 1e3:,.0f}"
    yield f"{site}: cost_regret", f"{ours['cost_regret']:.2%}"
    yield from saving_rows(site, summary)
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


def saving_rows(run, summary):
    for name in ("timer", "follow_electric_load"):
        saving = summary["savings"][name]
        yield f"{run}: cost, CO2 against {name}", f"{-saving['cost_share']:+.2%}, {-saving['co2_share']:+.2%}"


def cost_regret_rows(run, replay, target):
    summary = replay(run).summary
    ours = summary["strategies"]["dispatcher"]
    regret = ours["cost_regret"]
    yield f"{run}: cost_regret", f"{regret:.2%}", f"at most {target:.2%}", regret <= target
    yield f"{run}: unserved", f"{ours['unserved_kwh']:.1f} kWh", "none", ours["unserved_kwh"] == 0
    yield f"{run}: bill, of which excess", f"{ours['total_cost']:,.0f}, {ours['excess_cost']:,.0f}"
    yield from saving_rows(run, summary)
    yield f"{run}: time", f"{replay(run).wall_s:.1f} s"


def money_rows(site, replay):
    if site in ("time-of-use", "hospital"):
        yield from cost_regret_rows(Run(site, co2_price=CARBON_FEE), replay, 0.005)


def contract_rows(site, replay):
    if site != "hospital":
        return
    runs = {kw: Run(site, co2_price=0, contract=(("regular_kw", kw),)) for kw in CONTRACT_TARGETS}
    for kw, target in CONTRACT_TARGETS.items():
        yield from cost_regret_rows(runs[kw], replay, target)
    present = replay(runs[1000]).summary
    advice = present["contract_advice"]["best"]
    best = Run(site, co2_price=0, contract=tuple((key, kw) for key, kw in advice.items() if key.endswith("_kw")))
    bill = replay(best).summary["strategies"]["dispatcher"]["total_cost"]
    error, saved = bill / advice["total_cost"] - 1, 1 - bill / present["strategies"]["dispatcher"]["total_cost"]
    yield f"{best}: bill, and the advice's", f"{bill:,.0f}, {advice['total_cost']:,.0f}"
    yield f"{best}: over the advice", f"{error:+.2%}", "within 1%", abs(error) <= 0.01
    yield f"{best}: under 1000 kW", f"{saved:.2%}", "at least 3.5%", saved >= 0.035


def quarter_hour_rows(site, replay):
    for minutes in (0, 15) if site == "time-of-use" else ():
        run = Run(site, co2_price=CARBON_FEE, quarter_hours=True, delay_minutes=minutes)
        summary = replay(run).summary
        ratio = summary["savings"]["timer"]["weighted_ratio"]
        yield f"{run}: bill and priced CO2, over the timer's", f"{ratio:.4f}", "under 1", ratio < 1
        yield f"{run}: cost_regret", f"{summary['strategies']['dispatcher']['cost_regret']:.2%}"
        yield from saving_rows(run, summary)
        yield from budget(run, replay, QUARTER_HOURS_TARGET_S)


def budget(run, replay, target_s):
    took = replay(run)
    yield f"{run}: time", f"{took.wall_s:.1f} s", f"at most {target_s} s", took.wall_s <= target_s
    yield f"{run}: CPU time, on {took.cpu_s / took.wall_s:.2f} cores", f"{took.cpu_s:.1f} s"
    judged = () if run.site == "hospital" else (f"under {MEMORY_TARGET_MB} MB", took.peak_mb < MEMORY_TARGET_MB)
    yield f"{run}: summed peak memory", f"{took.peak_mb:.0f} MB", *judged


def speed_rows(site, replay):
    yield from budget(Run(site), replay, YEAR_TARGETS_S[site])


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
    "money": money_rows,
    "contract": contract_rows,
    "quarter-hours": quarter_hour_rows,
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
