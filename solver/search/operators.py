"""The paper's operators (Eq. 35-37), on rows of genes."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from solver.plant import Array, Mask
from solver.search.swarm import Rows


class Shares(NamedTuple):
    """Of the genes that SSO updates: from the global best, the particle's best and the particle. The rest are new."""

    cg: float
    cp: float
    cw: float


def sso_update(genes: Array, best: Array, shares: Shares, rng: Generator) -> Array:
    """Eq. 35. Only improvements are kept, so a particle is its own best, and `cp` and `cw` both leave a gene alone."""
    rho = rng.random(genes.shape, dtype=np.float32)
    updated = np.where(rho < shares.cg, best, genes)
    renewed = np.flatnonzero(rho >= sum(shares))
    updated.flat[renewed] = rng.random(len(renewed))
    return updated


def donors(count: int, particles: int, rng: Generator) -> tuple[Rows, Rows, Rows]:
    """r1, r2 and r3 of Eq. 36 for `count` mutants: three different particles each."""
    first, second, third = rng.integers(0, [[particles], [particles - 1], [particles - 2]], (3, count))
    second += second >= first
    third += third >= np.minimum(first, second)
    third += third >= np.maximum(first, second)
    return first, second, third


def mutate(base: Array, plus: Array, minus: Array, factor: Array | float) -> Array:
    """Eq. 36."""
    return base + factor * (plus - minus)


def crossing(draws: Array, forced: Rows, rate: float) -> Mask:
    """Eq. 37: which genes come from the mutant. In each step, the unit that `forced` names always does.

    `draws` has the axes particle, unit and step; `forced` has particle and step.
    """
    taken = (draws <= rate) | (np.arange(draws.shape[1])[:, None] == forced[:, None, :])
    return np.asarray(taken.reshape(len(draws), -1))
