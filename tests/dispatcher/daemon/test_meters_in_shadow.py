"""In shadow mode the machines are under local control. The meters still check each other."""

from types import SimpleNamespace

import pytest

from tests.dispatcher.daemon.test_cases import peak_kw
from tests.support.closed_loop import dead, reversed_sign, village

BALANCING = ("grid", "gas_boiler", "electric_chiller")


def under_local_control(folder, noise=0.01, **sections):
    """The turbine gives 40 kW and takes up each step in load. The stores rest."""
    loop = village(folder, noise=noise, operation={"mode": "shadow"}, **sections)

    def orders(now):
        assert not any(controller.command(now) for controller in loop.controllers.values())
        return {
            name: SimpleNamespace(
                power_kw=(40 + loop.more_kw(now)) * (name == "gas_turbine"),
                role="balance" if name in BALANCING else "follow",
                output_limit_kw=None,
            )
            for name in loop.controllers
        }

    loop.orders = orders
    return loop


def test_a_reversed_grid_meter_is_named_and_the_peak_stays_true(tmp_path):
    loop = under_local_control(tmp_path).run(6)
    assert "meters_disagree" not in loop.raised()
    loop.faults["grid_kw"] = reversed_sign
    message = loop.run(25).minutes[-1].alarms["meters_disagree"].message
    assert "telemetry/grid" in message
    assert "reversed" in message
    assert peak_kw(loop) == pytest.approx(loop.quarters_kw()["10:15"], rel=0.03)
    del loop.faults["grid_kw"]
    assert "meters_disagree" not in loop.run(3).minutes[-1].alarms
    assert not loop.raised() & {"setpoint_not_followed", "unit_limited"}


def test_with_no_load_meter_a_unit_that_follows_the_load_is_no_fault_of_the_grid_meter(tmp_path):
    loop = under_local_control(tmp_path)
    loop.faults["electric_kw"] = dead
    for more_kw in (0, 40, 0, 40, 0):
        loop.step_up(more_kw).run(3)
    assert "meters_disagree" not in loop.run(16).raised()
    assert peak_kw(loop) == pytest.approx(loop.quarters_kw()["10:15"], rel=0.03)


def test_import_just_over_its_limit_is_an_alarm_since_real_time_does_not_hold_it_there(tmp_path):
    usual_kw = under_local_control(tmp_path / "usual", noise=0).run(1).true("grid_kw")[0]
    loop = under_local_control(tmp_path, noise=0, grid={"max_import_kw": usual_kw / 1.05})
    assert "import_limit" in loop.run(5).raised()
