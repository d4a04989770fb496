"""Who takes part, with the settings of the paper's Tables 16 and 17."""

import datetime as dt

from solver.plant import Horizon, Plant
from solver.search.decoder import Decoder
from solver.search.paper import SHARES, LocalSearch, PaperSso, Season
from solver.search.rivals import AbcDe, IssoDe, PsoDe, top_speeds
from solver.search.run import Algorithm
from solver.search.tuned import TunedSso

SSO, SSO_DE, PSO_DE, ABC_DE = "SSO", "SSO-DE", "PSO-DE", "ABC-DE"
ISSO_DE = "iSSO-DE (reconstruction)"
TUNED = "Tuned SSO-DE"
RANKED = (TUNED, SSO_DE, SSO, PSO_DE, ISSO_DE, ABC_DE)
SWEEP = {f"SSO-DE, CR {rate:g}": rate for rate in (0.0, 0.1, 0.4, 0.7, 1.0)}
PAPER_RANKING = (SSO_DE, ABC_DE, ISSO_DE, PSO_DE)  # by the sums of ranks in its Table 24

SSO_DE_EVALUATIONS = 285  # in each generation: 150 particles, and DE on 90 % of them
MOST_EVALUATIONS = 600  # for each generation, more than any of the paper's algorithms takes


def season_of(date: dt.date, latitude: float) -> Season:
    """The paper treats autumn as spring."""
    month = date.month if latitude >= 0 else (date.month + 5) % 12 + 1
    return "summer" if month in (6, 7, 8) else "winter" if month in (12, 1, 2) else "spring"


def algorithm(name: str, season: Season, plant: Plant, horizon: Horizon) -> Algorithm:
    """A fresh instance, for one run."""
    if name in SWEEP:
        return PaperSso(SHARES[season], LocalSearch(share=1.0, factor=0.1, rate=SWEEP[name], rate_growth=0.0))
    if name in (SSO, SSO_DE):
        return PaperSso(SHARES[season], LocalSearch() if name == SSO_DE else None)
    if name == PSO_DE:
        return PsoDe(top_speeds(Decoder(plant, horizon)))
    others: dict[str, Algorithm] = {ISSO_DE: IssoDe(), ABC_DE: AbcDe(), TUNED: TunedSso()}
    return others[name]


def budget(name: str, generations: int) -> tuple[int, int | None]:
    """The evaluations and the generations at which a run stops.

    The paper stops each algorithm after the same number of generations, however many evaluations those take. The
    tuned one has larger generations, so it gets SSO-DE's evaluations instead.
    """
    if name == TUNED:
        return SSO_DE_EVALUATIONS * generations, None
    return MOST_EVALUATIONS * generations, generations
