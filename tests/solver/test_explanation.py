"""Explanations of plants solved on paper. Gas costs 1 a kWh; the turbine's power costs 2 and brings 0.5 kW of heat."""

from dataclasses import replace

import numpy as np
import pytest

from dispatcher.words import Words
from dispatcher.words.explanations import sentences
from solver.engines import solve
from solver.explanation import Explainer, Reason
from solver.marginals import marginals
from solver.plant import DemandCharge, Reserve, Rules
from solver.solution import Settings
from solver.topsis import Tradeoff
from tests.support.control_room import NOW
from tests.support.random_plants import random_case
from tests.support.small_days import ABSORPTION, BOILER, CHILLER, COST_ONLY, TURBINE, day, grid, plan, site, store

MONEY = Tradeoff(co2=0, primary=0, useful=0, per_kwh=2, bill=1)
NO_EXPORT = grid(max_export_kw=0)
ENGINE = replace(TURBINE, min_kw=40)


class Explained:
    def __init__(self, plant, horizon, tradeoff=MONEY, schedule=None):
        parts = plant, horizon, schedule or plan("milp", plant, horizon)[0], tradeoff
        self.explainer = Explainer(*parts, marginals(*parts))

    def price(self, carrier, step=0):
        cost = self.explainer.carriers(step)[carrier]
        return cost.marginal and cost.marginal.money, cost.source

    def codes(self, name, step=0):
        reasons = self.explainer.units(step)[name].reasons
        timed = [Reason(each.code, each.figures | {"at": NOW}) for each in reasons]
        assert all(sentences(Words(language, NOW), timed, name) for language in ("en", "zh-Hant"))
        return " ".join(each.code for each in reasons)

    def cost(self, name, step=0):
        return self.explainer.units(step)[name].cost.money

    def text(self, name, step=0):
        return sentences(Words("en", NOW), self.explainer.units(step)[name].reasons, name)


def test_an_engine_at_its_maximum_is_credited_with_the_boilers_heat():
    why = Explained(site(NO_EXPORT, replace(TURBINE, name="engine_1"), BOILER), day([150], heat=80, buy=3))
    assert (why.price("electricity"), why.price("heat")) == ((3, "grid"), (1, "gas_boiler"))
    assert why.text("engine_1") == (
        "engine_1 is at its maximum, 100 kW. Its power costs 1.50 NTD/kWh after the heat that is used, "
        "and the grid's 3.00. The limit is `engine_1.max_kw`."
    )
    assert (why.codes("gas_boiler"), why.codes("grid")) == ("running balances", "buying grid_balances")


def test_vented_heat_earns_nothing():
    why = Explained(site(NO_EXPORT, TURBINE, BOILER), day([150], heat=10, buy=3))
    assert (why.price("heat"), why.cost("gas_turbine")) == ((0, "vented"), 2)
    assert (why.codes("gas_turbine"), why.codes("gas_boiler")) == ("at_maximum cost_heat_vented max_kw", "off cost")


@pytest.mark.parametrize("turbine", [TURBINE, ENGINE])
def test_an_engine_that_follows_a_load_sets_its_price(turbine):
    plant = site(NO_EXPORT, turbine, BOILER)
    heat = Explained(plant, day([150], heat=30, buy=1.8))
    assert heat.price("heat") == (0.4, "gas_turbine")  # (2 - 1.8) / 0.5
    assert heat.codes("gas_turbine") == "running cost_after_heat follows_heat"
    power = Explained(plant, day([60], heat=80, buy=3))
    assert power.price("electricity") == (1.5, "gas_turbine")
    assert (
        power.text("grid") == "The site buys nothing. The grid's power costs 3.00 NTD/kWh, and the gas turbine's 1.50."
    )


def test_cooling_costs_the_power_that_it_takes_even_when_there_is_no_load():
    why = Explained(site(NO_EXPORT, BOILER, ABSORPTION, CHILLER), day([10, 10], cooling=[50, 0], buy=2))
    assert why.price("cooling", 0) == why.price("cooling", 1) == (0.5, "electric_chiller")
    assert (why.codes("absorption_chiller"), why.cost("absorption_chiller")) == ("off cost", 1)
    assert why.codes("electric_chiller", 1) == "off next"


def test_part_load_counts_by_the_slope_where_the_unit_runs():
    # 50 kW take 125 of fuel and 100 take 200, so each kW between them takes 1.5.
    turbine = replace(ENGINE, heat_recovery=0, part_load=((0.5, 0.4),))
    assert Explained(site(turbine), day([70])).price("electricity") == (1.5, "gas_turbine")
    assert Explained(site(turbine), day([45])).price("electricity") == (2.5, "gas_turbine")


@pytest.mark.parametrize(
    ("options", "horizon", "codes"),
    [
        ({}, day([150], buy=1), "off cost_heat_vented"),
        ({}, day([10], buy=3), "off cost_heat_vented stays_off"),
        ({"start_cost": 500}, day([90], buy=3, gas_turbine=(0, 9)), "off cost_heat_vented stays_off start_cost"),
        ({"min_down_hours": 3}, day([90], buy=3, gas_turbine=(0, 1)), "off cost_heat_vented min_down_hours"),
        ({"min_up_hours": 3}, day([90], gas_turbine=(50, 1)), "at_minimum cost_heat_vented stays_on min_up_hours"),
        ({"ramp_kw_per_hour": 10}, day([90], buy=3, gas_turbine=(50, 1)), "running cost_heat_vented ramp_kw_per_hour"),
        ({"derate_per_c": 0.01}, day([150], buy=3, temperature=35), "at_maximum cost_heat_vented derated"),
        ({}, day([90], buy=3, out={"gas_turbine": [0]}), "out"),
        ({}, replace(day([90], buy=3), holds_kw={"gas_turbine": np.array([55.0])}), "held"),
    ],
)
def test_the_limit_that_binds_an_engine(options, horizon, codes):
    assert Explained(site(NO_EXPORT, replace(ENGINE, **options)), horizon).codes("gas_turbine") == codes


def test_a_store_moves_energy_from_the_cheap_hour_to_the_peak():
    battery = store(charge_efficiency=0.8, max_discharge_per_hour=1.0)
    why = Explained(site(NO_EXPORT, battery), day([100] * 4, buy=[1, 4.5, 5, 2]))
    assert [why.codes("battery", step) for step in range(4)] == [
        "charging store_takes max_charge_per_hour kept_for",
        "resting store_waits kept_for",
        "discharging store_gives_even min_soc",
        "resting store_waits min_soc",
    ]
    assert why.cost("battery") == 0.8 * 5
    assert why.explainer.units(0)["battery"].reasons[-1].figures == {"step": 2, "marginal": 5}


def test_a_store_that_makes_up_for_its_losses_or_its_final_level():
    leaky = Explained(site(NO_EXPORT, store(min_soc=0.2, loss_per_hour=0.1)), day([10], battery=20))
    assert leaky.codes("battery") == "charging topped_up"
    final = Explained(site(NO_EXPORT, store(final_soc=0.3)), day([10, 10], buy=[1, 2]))
    assert final.explainer.units(1)["battery"].reasons[-1].code == "final_soc"
    held = Explained(site(NO_EXPORT, store()), replace(day([90], battery=10), holds_kw={"battery": np.array([40.0])}))
    assert held.text("battery") == "Battery is held at 40 kW by an operator, but can only do 10 kW."


def test_rules_and_the_reserve_are_named():
    ruled = Explained(site(NO_EXPORT, TURBINE, rules=Rules(turbine_min_load_share=0.5)), day([100]))
    assert ruled.text("gas_turbine").endswith("The rule `rules.turbine_min_load_share` lets it go no further.")
    reserve = Reserve(electric_load_share=0.2)
    kept = Explained(site(grid(100, 0), TURBINE, reserve=reserve), day([100]))
    assert (kept.codes("grid"), kept.price("electricity")) == ("buying grid_gives reserve", (2, "gas_turbine"))
    pair = [replace(ENGINE, name="a"), replace(ENGINE, name="b", efficiency=0.4)]
    island = Explained(site(*pair, reserve=reserve), day([95]))
    assert island.codes("b") == "at_minimum cost_heat_vented stays_on on_for_reserve"


@pytest.mark.parametrize(("load_kw", "code"), [(120, "contract"), (190, "contract_passed")])
def test_the_contract_holds_back_cheap_power(load_kw, code):
    horizon = replace(day([load_kw, 120]), demand_charges=(DemandCharge(np.full(2, 60.0), 200),))
    why = Explained(site(NO_EXPORT, TURBINE), horizon)
    assert why.codes("grid").endswith(code)
    assert why.codes("grid", 1) == f"buying grid_gives {code}"
    assert why.price("electricity", 1) == (2, "gas_turbine")


def test_selling_and_curtailing():
    sold = Explained(site(grid(), TURBINE), day([10], buy=4, sell=3))
    assert (sold.price("electricity"), sold.codes("grid")) == ((3, "export"), "selling grid_balances")
    full = Explained(site(grid(max_export_kw=20)), day([10], pv=90, sell=0.5))
    assert (full.price("electricity"), full.codes("grid")) == ((0, "curtailed"), "selling grid_takes max_export_kw")


def test_unserved_load_has_no_price_and_leaves_the_others_theirs():
    why = Explained(site(NO_EXPORT, CHILLER), day([10, 10], cooling=[130, 50], buy=2))
    assert why.explainer.carriers(0)["cooling"].unserved_kw == 30
    assert (why.price("cooling"), why.price("cooling", 1)[0], why.price("electricity")[0]) == ((None, None), 0.5, 2)
    assert why.codes("electric_chiller") == "at_maximum scarce max_kw"
    assert "heat" not in why.explainer.carriers(0)


def test_money_and_weighted_figures_stay_apart():
    # At 10 a kg, the grid's 0.5 kg add 5 and the turbine's 0.4 kg add 4.
    plant, horizon = site(NO_EXPORT, TURBINE), day([150], buy=1.5)
    why = Explained(plant, horizon, replace(MONEY, co2=10), plan("milp", plant, day([150], buy=3))[0])
    assert why.text("gas_turbine") == (
        "Gas turbine is at its maximum, 100 kW. Its power costs 2.00 NTD/kWh with no use for more heat, and the grid's "
        "1.50. CO₂ and energy decide: weighted, its figure is 6.00 against 6.50. The limit is `gas_turbine.max_kw`."
    )


def test_a_schedule_that_the_costs_do_not_account_for_says_so():
    plant = site(NO_EXPORT, TURBINE)
    why = Explained(plant, day([150], buy=1), schedule=plan("milp", plant, day([150], buy=3))[0])
    assert why.codes("gas_turbine") == "at_maximum cost_heat_vented no_limit"


def test_random_plants_are_worded_and_nearly_all_accounted_for():
    """A plan is best only within a tolerance, so a few of its powers have neither a cost nor a limit behind them."""
    codes = []
    for seed in range(12):
        plant, horizon = random_case(seed, steps=5)[:2]
        why = Explained(plant, horizon, schedule=solve(plant, horizon, COST_ONLY, Settings(engine="milp")).schedule)
        codes += [why.codes(name, step) for step in range(horizon.steps) for name in why.explainer.units(step)]
    assert sum("no_limit" in each for each in codes) < 0.02 * len(codes)
