"""`solve` on the reference days, on odd days, and with an engine that fails."""

from dataclasses import asdict, replace

import highspy
import numpy as np
import pytest

from solver import engines
from solver.checker import check
from solver.engines import NoPlanError, solve
from solver.milp import Milp, optimiser
from solver.milp.optimiser import OutOfTimeError
from solver.milp.outer_approximation import OuterApproximation
from solver.plant import CARRIERS, Rules, State
from solver.plant.objectives import Objectives, evaluate
from solver.plant.simulator import Orders, simulate
from solver.score_error import score_error
from solver.search import search
from solver.solution import Settings
from solver.topsis import ROUNDING, TIE, Scale, Weights
from tests.support import small_days
from tests.support.reference import EXPECTED, HOSPITAL, SEASONS, hospital_day, reference_day, reference_plant

PLANT, DAY = reference_plant(), reference_day("summer")
EXACT, BRIEF = Settings(engine="milp"), Settings(evaluations=1500)


def checked(settings, plant=PLANT, day=DAY, weights=None):
    solution = solve(plant, day, weights or Weights(), settings)
    assert check(plant, day, solution.schedule, solution.relaxations) == []
    assert 0 <= solution.score <= 1
    return solution


def codes(solution):
    return [notice.code for notice in solution.notices]


def broken(*_arguments, **_keywords):
    raise RuntimeError("broken on purpose")


@pytest.mark.parametrize("season", SEASONS)
def test_the_reference_days_meet_their_known_optima(season):
    expected, solution = EXPECTED[season], checked(EXACT, day=reference_day(season))
    assert asdict(solution.ideal) == pytest.approx(expected["ideal"], rel=1e-4)
    assert asdict(solution.anti_ideal) == pytest.approx(expected["anti_ideal"], rel=1e-4)
    assert solution.score == pytest.approx(expected["best_score"], abs=6e-5)
    assert expected["best_score"] <= solution.score_bound <= solution.score + 1e-4
    assert (solution.found_by, solution.search_score, solution.relaxations, solution.notices) == ("milp", None, (), ())
    assert solution.objectives == evaluate(PLANT, reference_day(season), solution.schedule)


def test_the_default_engine_searches_from_the_payoff_table_and_is_then_bounded(monkeypatch):
    calls = []

    def watched(*arguments, **keywords):
        calls.append((keywords["seeds"], search(*arguments, **keywords)))
        return calls[-1][1]

    monkeypatch.setattr(engines, "search", watched)
    solution = checked(Settings())
    ((seeds, result),) = calls
    assert evaluate(PLANT, DAY, seeds[0]).cost == pytest.approx(solution.ideal.cost)
    assert result.evaluations > 50_000
    assert solution.search_score == pytest.approx(result.score, abs=2e-5)
    assert solution.search_score <= min(solution.score + TIE + ROUNDING, solution.score_bound)
    assert solution.score <= solution.score_bound <= solution.score + 1e-4
    assert solution.notices == ()


def test_an_ordinary_day_needs_no_integers(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "changeColsIntegrality", broken)
    assert checked(EXACT).notices == ()


def test_a_day_can_be_asked_for_its_best_plan_twice():
    exact = Milp(PLANT, DAY, Weights())
    first, second = exact.best(), exact.best()
    assert first.score <= second.bound and second.score <= first.bound
    assert second.score == pytest.approx(first.score, abs=5e-5)


NOTHING = np.zeros(24)
NO_LOAD = replace(DAY, load_kw=dict.fromkeys(CARRIERS, NOTHING))
ODD_DAYS = {
    "no load": (PLANT, NO_LOAD, Weights()),
    "no load and no sun": (PLANT, replace(NO_LOAD, pv_kw=NOTHING, wind_kw=NOTHING), Weights()),
    "objectives that agree": (small_days.turbine_site(), small_days.day([50], buy=9, sell=-9), Weights()),
    "one possible plan": (small_days.site(small_days.grid()), small_days.day([50]), Weights()),
    "negative cost": (
        PLANT,
        replace(DAY, pv_kw=DAY.pv_kw * 9, buy_price=NOTHING + 40, sell_price=NOTHING + 40),
        Weights(),
    ),
    "a weight of zero": (PLANT, DAY, Weights(0, 0.5, 0.5)),
    "utilization alone": (PLANT, DAY, Weights(0, 0, 1)),
    "run from the battery": (
        small_days.site(small_days.grid(), small_days.store()),
        small_days.day([10], battery=50),
        Weights(),
    ),
}


@pytest.mark.parametrize("settings", [EXACT, BRIEF], ids=["milp", "sso-de"])
@pytest.mark.parametrize("name", ODD_DAYS)
def test_an_odd_day_has_a_plan_and_a_proven_score(name, settings):
    solution = checked(settings, *ODD_DAYS[name])
    assert solution.notices == ()
    assert solution.score <= solution.score_bound <= solution.score + 1e-4
    assert (solution.objectives.cost < 0) == (name == "negative cost") or name == "no load"


def test_money_is_not_wasted_because_its_weight_is_zero():
    """Selling the surplus changes no CO2, so the score cannot tell it from throwing it away."""
    plant, day = small_days.turbine_site(), small_days.day([20, 20], pv=50, sell=[1, -1])
    for settings in (EXACT, BRIEF):
        assert checked(settings, plant, day, Weights(0, 1, 0)).schedule.power_kw["grid"].tolist() == [-30, 0]


def test_the_search_is_not_credited_with_a_corner_plan_that_it_was_given():
    assert checked(BRIEF, weights=Weights(1, 0, 0)).found_by == "milp"


def test_the_search_is_credited_when_its_plan_is_the_better(monkeypatch):
    real = Milp.best
    monkeypatch.setattr(
        Milp, "best", lambda self, *rest: replace(real(self, *rest), schedule=self.anchors().payoff_table[0])
    )
    solution = checked(BRIEF)
    assert (solution.found_by, solution.search_score) == ("sso-de", pytest.approx(solution.score, abs=TIE + ROUNDING))


def test_a_failing_search_leaves_the_exact_plan(monkeypatch):
    monkeypatch.setattr(engines, "search", broken)
    solution = checked(BRIEF)
    assert (solution.found_by, solution.search_score, codes(solution)) == ("milp", None, ["search_failed"])
    assert "broken on purpose" in solution.notices[0].message
    assert solution.score_bound - solution.score <= 1e-4


def buying_less(schedule):
    return replace(schedule, power_kw=schedule.power_kw | {"grid": schedule.power_kw["grid"] - 5})


def spoil_search(monkeypatch, spoil):
    def spoilt(*arguments, **keywords):
        result = search(*arguments, **keywords)
        return replace(result, schedule=spoil(result.schedule))

    monkeypatch.setattr(engines, "search", spoilt)


def test_a_search_plan_that_fails_the_checker_claims_no_score(monkeypatch):
    spoil_search(monkeypatch, lambda schedule: buying_less(schedule))
    solution = checked(BRIEF)
    assert (solution.found_by, solution.search_score, codes(solution)) == ("milp", None, ["search_failed"])
    assert "electric balance" in solution.notices[0].message


def test_relaxing_less_beats_a_higher_score(monkeypatch):
    spoil_search(
        monkeypatch,
        lambda plan: replace(buying_less(plan), unserved_kw=plan.unserved_kw | {"electricity": NOTHING + 5}),
    )
    solution = checked(BRIEF)
    assert (solution.found_by, solution.search_score, solution.relaxations) == ("milp", None, ())
    assert solution.score_bound - solution.score <= 1e-4


@pytest.mark.parametrize("engine", ["milp", "sso-de"])
def test_without_highs_the_search_plans_on_rough_anchors(monkeypatch, engine):
    yardstick = Milp(PLANT, DAY, Weights()).anchors()
    monkeypatch.setattr(highspy.Highs, "run", broken)
    solution = checked(Settings(engine=engine, evaluations=6000))
    assert (solution.found_by, solution.score_bound, codes(solution)) == ("sso-de", None, ["exact_engine_failed"])
    assert "rough estimates" in solution.notices[0].message
    assert solution.relaxations == ()
    assert solution.ideal.cost < yardstick.ideal.cost < yardstick.anti_ideal.cost < solution.anti_ideal.cost
    assert yardstick.scale.score(solution.objectives) > 0.9


def test_without_highs_a_hard_day_still_says_what_was_relaxed(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", broken)
    (relaxation,) = checked(BRIEF, small_days.turbine_site(), small_days.day([130], out={"grid": [0]})).relaxations
    assert (relaxation.limit, relaxation.amount) == ("electric_load_kw", 30)


def test_a_failing_proof_leaves_a_plan_with_no_bound(monkeypatch):
    monkeypatch.setattr(Milp, "best", broken)
    solution = checked(BRIEF)
    assert (solution.score_bound, codes(solution)) == (None, ["exact_engine_failed"])
    assert solution.ideal.cost == pytest.approx(EXPECTED["summer"]["ideal"]["cost"], rel=1e-4)


def claim_bound(monkeypatch, bound):
    real = Milp.best
    monkeypatch.setattr(Milp, "best", lambda self, *rest: replace(real(self, *rest), bound=bound))


@pytest.mark.parametrize("settings", [EXACT, BRIEF])
def test_a_bound_that_a_plan_beats_is_dropped_with_a_notice_and_the_plan_goes_out(monkeypatch, settings):
    honest = checked(settings)
    claim_bound(monkeypatch, honest.score - 1e-4)
    solution = checked(settings)
    assert (solution.score, solution.score_bound, codes(solution)) == (honest.score, None, ["exact_engine_bound_wrong"])


def test_a_bound_within_rounding_of_the_score_goes_out_as_it_was_proven(monkeypatch):
    bound = checked(EXACT).score - 1e-6
    claim_bound(monkeypatch, bound)
    solution = checked(EXACT)
    assert (solution.score_bound, solution.notices) == (bound, ())


def test_rounding_counts_for_the_last_decimals_of_each_power_at_its_price():
    """Costs run from 100 to 200. For two hours, 0.002 kW more is bought at 1, and as much more is made at 2."""
    plant, day = small_days.turbine_site(), small_days.day([30, 30])
    scale = Scale.between(Objectives(100, 0, None), Objectives(200, 0, None), small_days.COST_ONLY)
    schedule = simulate(plant, day, Orders({"gas_turbine": np.array([25.0, 25.0])}))
    assert score_error(plant, day, scale, schedule) == pytest.approx(2 * 0.002 * (1 + 2) / 100 + 1e-7)


def test_the_searchs_score_is_its_own_even_where_a_plan_that_scores_less_stays_in_force():
    """Buying at 1 is best. The plan in force makes 0.05 of 100 kW at 2, which costs 0.0005 of the score."""
    plant, day = small_days.site(small_days.grid(100, 0), small_days.TURBINE), small_days.day([100])
    solution = solve(plant, day, small_days.COST_ONLY, BRIEF, {"gas_turbine": np.array([0.05])})
    assert (solution.search_score, solution.score) == pytest.approx((1, 0.9995))


@pytest.mark.parametrize("solves", [0, 1])
def test_a_proof_that_runs_out_of_time_claims_only_what_it_had_proven(monkeypatch, solves):
    real, allowed = OuterApproximation.least_loss, iter(range(solves))

    def hurried(*arguments, **keywords):
        if next(allowed, None) is None:
            raise OutOfTimeError
        return real(*arguments, **keywords)

    monkeypatch.setattr(OuterApproximation, "least_loss", hurried)
    solution = checked(EXACT)
    assert codes(solution) == ["exact_engine_timed_out"]
    assert solution.score_bound > EXPECTED["summer"]["best_score"] if solves else solution.score_bound is None


def test_anchors_that_branching_could_not_prove_are_said_to_be_so(monkeypatch):
    monkeypatch.setattr(optimiser, "TREE_NODES", 1)
    monkeypatch.setattr(optimiser, "EFFORTS", ({"mip_max_nodes": 1},))
    solution = checked(EXACT, replace(PLANT, rules=Rules()), replace(DAY, sell_price=NOTHING + 4), Weights(1, 0, 0))
    assert codes(solution) == ["exact_engine_unproven"]
    assert "least cost" in solution.notices[0].message


def test_highs_runs_after_other_code_has_sized_its_threads():
    highspy.Highs.resetGlobalScheduler(True)
    other = optimiser.new_highs({"threads": 2})
    other.addVar(0, 1)
    other.run()
    try:
        assert checked(EXACT).notices == ()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.parametrize("size", [1, 1000])
def test_a_line_of_no_practical_limit_changes_nothing_that_the_rules_already_bound(size):
    """The same site a thousand times larger has the same score, although HiGHS's tolerances stay as they are."""

    def larger(machine, *keys):
        return replace(machine, **{key: getattr(machine, key) * size for key in keys})

    plant = replace(
        PLANT,
        grid=replace(PLANT.grid, max_import_kw=1e9, max_export_kw=1e9),
        converters=tuple(larger(unit, "max_kw") for unit in PLANT.converters),
        stores=tuple(larger(unit, "capacity_kwh") for unit in PLANT.stores),
    )
    day = replace(
        larger(DAY, "pv_kw", "wind_kw"),
        load_kw={carrier: load * size for carrier, load in DAY.load_kw.items()},
        start=State({name: level * size for name, level in DAY.start.level_kwh.items()}),
    )
    solution = checked(EXACT, plant, day)
    assert solution.score_bound - 1e-4 <= solution.score == pytest.approx(EXPECTED["summer"]["best_score"], abs=6e-5)
    assert solution.score_bound >= EXPECTED["summer"]["best_score"]


@pytest.mark.parametrize("engine", ["milp", "sso-de"])
@pytest.mark.parametrize("site", ["site", "on-off"])
def test_with_no_time_at_all_there_is_still_a_plan_with_the_same_trade_off(site, engine):
    plant = reference_plant(site)
    patient, hurried = checked(EXACT, plant), checked(Settings(engine, time_limit_s=1e-9), plant)
    assert codes(hurried)[0] == "exact_engine_timed_out"
    assert asdict(hurried.anti_ideal) == pytest.approx(asdict(patient.anti_ideal), rel=1e-12)
    assert asdict(hurried.ideal) == pytest.approx(asdict(patient.ideal), rel=0.005)
    assert asdict(hurried.objectives) == pytest.approx(asdict(patient.objectives), rel=0.005)
    assert hurried.score <= hurried.score_bound


@pytest.mark.parametrize("date", HOSPITAL)
def test_the_hospital_meets_its_known_optima(shared_data, date):
    day = hospital_day(shared_data / "loads" / "hospital_2019.csv", date)
    ideal = Milp(reference_plant("hospital"), day, Weights()).anchors().ideal
    assert {"least_cost": ideal.cost, "least_co2_kg": ideal.co2_kg} == pytest.approx(HOSPITAL[date], rel=5e-4)


def test_with_both_engines_broken_nothing_is_handed_out(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", broken)
    monkeypatch.setattr(engines, "search", broken)
    with pytest.raises(NoPlanError, match=r"exact engine failed.*search failed"):
        solve(PLANT, DAY, Weights(), BRIEF)


def test_a_best_score_under_a_half_gets_a_loose_bound_that_is_still_true():
    """The plans that score more than that form no ball. An ideal far out of reach makes such a day."""
    exact = Milp(PLANT, DAY, Weights())
    anchors = exact.anchors()
    far = replace(anchors.scale, ideal=3 * anchors.scale.ideal - 2 * anchors.scale.anti_ideal)
    exact.anchors = lambda: replace(anchors, scale=far)
    best = exact.best()
    assert max(far.score(evaluate(PLANT, DAY, corner)) for corner in anchors.payoff_table) <= best.score < 0.34
    assert best.bound == pytest.approx(0.5, abs=1e-4)
