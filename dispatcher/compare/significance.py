"""Friedman's and Dunnett's tests on the gaps to the optimum. Each algorithm has one gap for each day and seed."""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from dispatcher.compare.results import Contrast, Dunnett, Friedman
from solver.plant import Array

LEVEL = 0.05
DECIMALS = 8  # scores that agree this far are a tie, whatever floating point makes of them
FEW_BLOCKS = 10  # up to here, SciPy advises against trusting the chi-squared approximation
ONE_RUN = "was not made: it needs more than one run of each algorithm. Raise --runs, or give more days."


def mean_ranks(gaps: Mapping[str, Array]) -> dict[str, float]:
    return dict(zip(gaps, stats.rankdata(_table(gaps), axis=0).mean(axis=1).tolist(), strict=True))


def friedman(gaps: Mapping[str, Array]) -> Friedman:
    table = _table(gaps)
    blocks = table.shape[1]
    if blocks < 2:
        return Friedman(blocks=blocks, statement=f"Friedman's test {ONE_RUN}")
    if not np.ptp(table, axis=0).any():
        return Friedman(blocks=blocks, statement="Friedman's test was not made: in every run, all algorithms tie.")
    statistic, p_value = stats.friedmanchisquare(*table)
    finding = "the algorithms differ" if p_value < LEVEL else "no difference is shown"
    statement = f"Friedman's test on {blocks} blocks of day and seed: chi-squared {statistic:.1f}, {p_text(p_value)}. "
    statement += f"At the 5 % level, {finding}."
    if blocks <= FEW_BLOCKS:
        statement += " With so few blocks, p is only rough."
    return Friedman(blocks=blocks, statistic=statistic, p_value=p_value, statement=statement)


def dunnett(gaps: Mapping[str, Array], control: str) -> Dunnett:
    table = _table(gaps)
    if table.shape[1] < 2:
        return Dunnett(control=control, statement=f"Dunnett's test {ONE_RUN}")
    if not np.ptp(table, axis=1).any():
        return Dunnett(
            control=control, statement="Dunnett's test was not made: no algorithm's gap varies between runs."
        )
    others = dict(zip(gaps, -table, strict=True))
    base = others.pop(control)
    result = stats.dunnett(*others.values(), control=base, rng=np.random.default_rng(0))  # its integral is sampled
    contrasts = [
        Contrast(
            algorithm=name,
            advantage=sample.mean() - base.mean(),
            statistic=statistic,
            p_value=min(max(p_value, 0.0), 1.0),
            verdict="no difference shown" if p_value >= LEVEL else "better" if statistic > 0 else "worse",
        )
        for (name, sample), statistic, p_value in zip(others.items(), result.statistic, result.pvalue, strict=True)
    ]
    statement = f"Dunnett's test against the paper's {control}, two-sided, at the 5 % level."
    return Dunnett(control=control, contrasts=contrasts, statement=statement)


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _table(gaps: Mapping[str, Array]) -> Array:
    return np.array(list(gaps.values())).round(DECIMALS)
