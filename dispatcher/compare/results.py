"""A comparison's figures, as `comparison.json` holds them."""

import datetime as dt

from pydantic import BaseModel


class SkippedDay(BaseModel):
    date: dt.date
    loads: str
    reason: str


class AlgorithmResults(BaseModel):
    """One algorithm on one day. `deviation` is the sample's, so one run has none. The rest are means over the runs."""

    algorithm: str
    best: float
    worst: float
    mean: float
    deviation: float | None
    gap: float
    cpu_s: float
    evaluations: float
    invalid_runs: int


class DayResults(BaseModel):
    """`optimum` is the exact engine's score, or a run's if that is higher within the engine's tolerance."""

    date: dt.date
    loads: str
    season: str
    optimum: float
    score_bound: float | None
    algorithms: list[AlgorithmResults]
    cr_sweep: list[AlgorithmResults]
    notes: list[str]


class Standing(BaseModel):
    """Over all days and seeds. Rank 1 is the best, and equal algorithms share a place."""

    place: int
    algorithm: str
    mean_rank: float
    mean_gap: float
    cpu_s: float
    evaluations: float


class Friedman(BaseModel):
    """`statistic` and `p_value` are null where the test cannot be made; `statement` then says why."""

    blocks: int
    statistic: float | None = None
    p_value: float | None = None
    statement: str


class Contrast(BaseModel):
    """`advantage` is the algorithm's mean score less the control's."""

    algorithm: str
    advantage: float
    statistic: float
    p_value: float
    verdict: str


class Dunnett(BaseModel):
    """`contrasts` is empty where the test cannot be made; `statement` then says why."""

    control: str
    contrasts: list[Contrast] = []
    statement: str


class Comparison(BaseModel):
    site: str
    runs: int
    generations: int
    ranking: list[Standing]
    against_paper: str
    friedman: Friedman
    dunnett: Dunnett
    days: list[DayResults]
    days_left_out: list[SkippedDay]
    caveats: list[str]
