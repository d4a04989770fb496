"""The solver against its targets: `python -m benchmarks.solver [--days N]`, with pymoo and PyPSA installed.

Times are CPU seconds on one thread. The exit status is 1 if a target is missed.
"""

import argparse
import math
import sys
from dataclasses import replace
from statistics import median

from benchmarks import default_engine, pypsa_day, search_vs_pymoo
from benchmarks.days import cases, hospital_cases, with_every_option
from benchmarks.default_engine import timed
from solver.checker import check
from solver.engines import solve
from solver.milp import Milp
from solver.plant import Rules
from solver.plant.objectives import evaluate
from solver.rounding import rounded
from solver.search import search
from solver.solution import Settings
from solver.topsis import Weights


def worst_gap(runs):
    """A plan with no bound, or with an engine that failed, proves nothing."""
    return max(
        math.inf if solution.score_bound is None or solution.notices else solution.score_bound - solution.score
        for solution, _ in runs
    )


def default_rows(days):
    runs, peak_mb = default_engine.measure(days)
    gap, seconds = worst_gap(runs), [seconds for _, seconds in runs]
    figure = f"median {median(seconds):.2f} s, slowest {max(seconds):.2f} s"
    yield "Default engine, score below the proven bound", f"at most {gap:.6f}", "at most 0.0001", gap <= 1e-4
    yield "Default engine, time for a day", figure, "about 0.6 s", median(seconds) <= 0.6
    yield "Default engine, peak memory", f"{peak_mb:.0f} MB", "under 300 MB", peak_mb < 300


def option_rows(days):
    """Without the operating rules the turbine is free to stop, which is the harder problem: every second day is so."""
    full = [with_every_option(case) for case in days]
    full[1::2] = [replace(case, plant=replace(case.plant, rules=Rules())) for case in full[1::2]]
    runs, peak_mb = default_engine.measure(full)
    gap, seconds = worst_gap(runs), [seconds for _, seconds in runs]
    figure = f"median {median(seconds):.1f} s, slowest {max(seconds):.1f} s, {peak_mb:.0f} MB"
    yield "Default engine with every machine option, time", figure, "under 10 s", max(seconds) < 10
    yield (
        "Default engine with every machine option, below the bound",
        f"at most {gap:.6f}",
        "at most 0.0001",
        gap <= 1e-4,
    )


def exact_rows(days, exact):
    pypsa_day.least_cost(days[0].plant, days[0].day)  # its first call also pays for imports
    rival = [timed(pypsa_day.least_cost, case.plant, case.day) for case in days]
    ours_s, theirs_s = (median(seconds for _, seconds in runs) for runs in (exact, rival))
    share = max(ours / theirs for (_, ours), (_, theirs) in zip(exact, rival, strict=True))
    figure = f"median {ours_s * 1000:.0f} ms against {theirs_s:.2f} s; 1/{1 / share:.0f} on the worst day"
    yield "Exact engine, a checked day with anchors and bound", figure, "1/20 of PyPSA's time", share <= 1 / 20
    apart = max(abs(solution.ideal.cost - cost) for (solution, _), (cost, _) in zip(exact, rival, strict=True))
    yield "Exact engine, least cost against PyPSA's", f"within {apart:.4f} NTD", "within 0.01 NTD", apart <= 0.01


def optimum(case):
    """The scale and the best score. A published plan may give a little of that for steadiness."""
    milp = Milp(case.plant, case.day, case.weights)
    return milp.anchors().scale, milp.best().score


def search_rows(days):
    optima = [(case.plant, case.day, *optimum(case)) for case in days]
    return search_vs_pymoo.rows(search_vs_pymoo.measure(optima))


def hospital_rows(days):
    runs, peak_mb = default_engine.measure(days)
    gap, seconds = worst_gap(runs), [seconds for _, seconds in runs]
    figure = f"median {median(seconds):.1f} s, slowest {max(seconds):.1f} s, {peak_mb:.0f} MB"
    quick = median(seconds) <= 5 and max(seconds) <= 30 and peak_mb < 300
    yield "Hospital, default engine, below the bound", f"at most {gap:.6f}", "at most 0.001", gap <= 1e-3
    yield "Hospital, default engine, a day", figure, "median 5 s, slowest 30 s, under 300 MB", quick

    ours, theirs = (
        [timed(least, case.plant, case.day) for case in days] for least in (least_cost, pypsa_day.least_cost)
    )
    apart = max(abs(our / their - 1) for (our, _), (their, _) in zip(ours, theirs, strict=True))
    ours_s, theirs_s = (median(seconds for _, seconds in runs) for runs in (ours, theirs))
    share = max(our / their for (_, our), (_, their) in zip(ours, theirs, strict=True))
    figure = f"median {ours_s * 1000:.0f} ms against {theirs_s:.2f} s; 1/{1 / share:.0f} on the worst day"
    yield "Hospital, least cost against PyPSA's", f"within {apart:.4%}", "within 0.005 %, the two gaps", apart <= 5e-5
    yield "Hospital, least cost alone", figure, "1/5 of PyPSA's time", share <= 1 / 5

    gaps = [gap_of_search(case, seed) for seed, case in enumerate(days)]
    figure = f"median {median(gaps):.4f}, worst {max(gaps):.4f}; {sum(map(math.isfinite, gaps))} checked plans"
    met = median(gaps) <= 0.01 and all(map(math.isfinite, gaps))
    yield "Hospital, SSO-DE alone, below the optimum", figure, "a checked plan on each; median 0.01", met


def least_cost(plant, day):
    return Milp(plant, day, Weights()).least_cost()


def gap_of_search(case, seed):
    """Infinite for a plan that fails the checker or relaxes anything."""
    plant, day, (scale, best) = case.plant, case.day, optimum(case)
    schedule = rounded(plant, day, search(plant, day, scale, Settings(seed=seed)).schedule)
    return math.inf if check(plant, day, schedule) else best - scale.score(evaluate(plant, day, schedule))


def all_rows(days, hospital):
    exact = [timed(solve, case.plant, case.day, Weights(), Settings(engine="milp")) for case in days]
    yield from default_rows(days)
    yield from option_rows(days)
    yield from exact_rows(days, exact)
    yield from search_rows(days)
    yield from hospital_rows(hospital)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30, help="days of 2019, beside the three reference days")
    count = parser.parse_args().days
    days, hospital = cases(count), hospital_cases(count)
    print(f"{len(days)} days of the reference site, and {len(hospital)} of the hospital\n")
    print("| what | measured | target | met |\n|---|---|---|---|", flush=True)
    missed = False
    for what, figure, target, met in all_rows(days, hospital):
        print(f"| {what} | {figure} | {target} | {'yes' if met else 'NO'} |", flush=True)
        missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
