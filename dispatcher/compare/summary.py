"""From the runs to the figures."""

from collections.abc import Sequence
from statistics import fmean, stdev

import numpy as np

from dispatcher.compare.contenders import PAPER_RANKING, RANKED, SSO, SSO_DE, SWEEP
from dispatcher.compare.experiment import Design, Trial
from dispatcher.compare.results import AlgorithmResults, Comparison, DayResults, SkippedDay, Standing
from dispatcher.compare.runs import Run
from dispatcher.compare.significance import dunnett, friedman, mean_ranks
from solver.plant import Array

PAPER_GENERATIONS = 200
CAVEATS = [
    "The paper gives iSSO's settings but not its update, so iSSO-DE is a reconstruction.",
    "All algorithms share this project's decoder and score, so the scores cannot be set beside the paper's.",
    "Dunnett's test pools all the spreads, so one erratic algorithm can hide small differences among the others.",
]


def optimum_of(trial: Trial) -> float:
    return max(trial.optimum.score, *(run.score for run in trial.runs))


def runs_of(trial: Trial, name: str) -> list[Run]:
    return [run for run in trial.runs if run.algorithm == name]


def gaps_of(trial: Trial, name: str) -> list[float]:
    optimum = optimum_of(trial)
    return [optimum - run.score for run in runs_of(trial, name)]


def summarise(site: str, design: Design, trials: Sequence[Trial], left_out: Sequence[SkippedDay]) -> Comparison:
    gaps = {name: np.concatenate([gaps_of(trial, name) for trial in trials]) for name in RANKED}
    ranking = _ranking(trials, gaps)
    caveats = list(CAVEATS)
    if design.generations != PAPER_GENERATIONS:
        caveats.insert(0, f"The runs have {design.generations} generation(s), not the paper's {PAPER_GENERATIONS}.")
    return Comparison(
        site=site,
        runs=design.runs,
        generations=design.generations,
        ranking=ranking,
        against_paper=against_paper({place.algorithm: place.place for place in ranking}),
        friedman=friedman(gaps),
        dunnett=dunnett(gaps, SSO_DE),
        days=[_day(trial) for trial in trials],
        days_left_out=list(left_out),
        caveats=caveats,
    )


def against_paper(places: dict[str, int]) -> str:
    """Whether the paper's four hybrids come out in its order."""
    levels = sorted({places[name] for name in PAPER_RANKING})
    ours = " > ".join(" = ".join(name for name in PAPER_RANKING if places[name] == level) for level in levels)
    theirs = " > ".join(PAPER_RANKING)
    if ours == theirs:
        return f"The paper's four hybrids come out in its order: {ours}."
    return f"The paper's four hybrids come out as {ours}. The paper has {theirs.replace(' (reconstruction)', '')}."


def _ranking(trials: Sequence[Trial], gaps: dict[str, Array]) -> list[Standing]:
    ranks = mean_ranks(gaps)
    places = []
    for name in sorted(ranks, key=ranks.__getitem__):
        runs = [run for trial in trials for run in runs_of(trial, name)]
        place = Standing(
            place=1 + sum(rank < ranks[name] for rank in ranks.values()),
            algorithm=name,
            mean_rank=ranks[name],
            mean_gap=gaps[name].mean(),
            cpu_s=fmean(run.cpu_s for run in runs),
            evaluations=fmean(run.evaluations for run in runs),
        )
        places.append(place)
    return places


def _day(trial: Trial) -> DayResults:
    case, exact, optimum = trial.case, trial.optimum, optimum_of(trial)
    notes = list(case.notes)
    if exact.relaxations:
        limits = ", ".join(sorted({each.limit for each in exact.relaxations}))
        notes.append(f"Not everything can be met on this day. Every run may relax what the exact engine did: {limits}.")
    if exact.timed_out or exact.bound is None:
        notes.append("The exact engine did not finish its proof, so the optimum is only the best plan known.")
    bound = exact.bound
    if bound is not None and optimum - bound > exact.score_error:
        notes.append(f"The exact engine's bound of {bound:.6f} is wrong: a plan scores more. No bound is given.")
        bound = None
    if invalid := sum(not run.valid for run in trial.runs):
        notes.append(f"{invalid} run(s) relaxed more than they had to, or failed the checker. They score 0.")
    return DayResults(
        date=case.date,
        loads=case.loads,
        season=case.season,
        optimum=optimum,
        score_bound=bound,
        algorithms=[_figures(trial, name) for name in RANKED],
        cr_sweep=[_figures(trial, name) for name in (SSO, *SWEEP)],
        notes=notes,
    )


def _figures(trial: Trial, name: str) -> AlgorithmResults:
    runs = runs_of(trial, name)
    scores = [run.score for run in runs]
    return AlgorithmResults(
        algorithm=name,
        best=max(scores),
        worst=min(scores),
        mean=fmean(scores),
        deviation=stdev(scores) if len(scores) > 1 else None,
        gap=fmean(gaps_of(trial, name)),
        cpu_s=fmean(run.cpu_s for run in runs),
        evaluations=fmean(run.evaluations for run in runs),
        invalid_runs=sum(not run.valid for run in runs),
    )
