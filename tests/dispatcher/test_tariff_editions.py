"""A site's own editions of the tariff book. Their prices are made up."""

import datetime as dt

import pytest

from dispatcher.cli.common import open_site
from dispatcher.config import Config
from dispatcher.config.tariff import build_billing, build_tariff
from forecasts.errors import InputError
from tests.support.simulation import Simulation
from tests.support.site import run_cli, write_site

TARIFF = {"editions": "tariff.toml", "contract": {"regular_kw": 100}}
NEW = {
    "in_force_from = 2025-10-01": "in_force_from = 2027-01-16",
    "known_through = 2026-12-31": "known_through = 2027-09-30",
    "half_peak = 5.47": "half_peak = 6.00",
    "regular = 166.9": "regular = 200",
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tariff")
    assert run_cli("write", "tariff", folder).returncode == 0
    return (folder / "tariff.toml").read_text(encoding="utf-8")


def edited(text, changes):
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def site(folder, text, encoding="utf-8", **tariff):
    (folder / "tariff.toml").write_text(text, encoding=encoding, newline="\r\n")
    return open_site(write_site(folder, "time-of-use", tariff=TARIFF | tariff))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp950"])
def test_new_prices_and_rates_count_from_their_day_and_are_stored(tmp_path, written, encoding):
    config = site(tmp_path, "# 電價\n" + edited(written, NEW), encoding)
    (tmp_path / "tariff.toml").unlink()
    for each in (config, Config.model_validate_json(config.model_dump_json())):
        prices = build_tariff(each).prices([dt.datetime(2027, 1, day, 8, tzinfo=each.zone) for day in (15, 18)])
        assert (prices.buy.tolist(), prices.notes) == ([5.47, 6.0], ())
        assert build_billing(each).charges("2027-01", {}).basic == pytest.approx(100 * (15 * 166.9 + 16 * 200) / 31)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"half_peak = 5.47, ": ""}, r"tariff.toml, line \d+: .*other needs a price for each of these.*half_peak"),
        ({"peak_hours = [16, 22]": "peak_hours = [22, 16]"}, r"tariff.toml, line 16: .*the first is after the second"),
        ({"known_through = 2026": "known_through = 2024"}, "known_through is before in_force_from"),
        ({"known_through": "known_thru"}, "Did you mean known_through"),
        ({"= 9.39": "= 9,39"}, "tariff.toml: not valid TOML"),
        ({"contract_rates.high": "contract_rates.hi"}, "voltage high, which contract_rates lacks"),
        ({"high-voltage-three": "high-three"}, "has no prices for taipower-high-voltage-three-stage"),
    ],
)
def test_a_fault_in_the_file_is_named(tmp_path, written, changes, said):
    with pytest.raises(InputError, match=said):
        site(tmp_path, edited(written, changes))


def test_a_missing_file_a_repeated_date_and_another_tariff_are_refused(tmp_path, written):
    with pytest.raises(InputError, match=r"other.toml: cannot read the tariff editions.*dispatcher write tariff"):
        site(tmp_path, written, editions="other.toml")
    with pytest.raises(InputError, match="two editions are in force from 2025-10-01"):
        site(tmp_path, written + written)
    with pytest.raises(InputError, match="'paper' has no editions"):
        site(tmp_path, written, preset="paper", contract=None)


def test_lapsed_prices_are_an_alarm_until_new_ones_are_loaded(tmp_path, written):
    daemon = Simulation(tmp_path, "2026-12-31 23:59", base="time-of-use").start()
    plan = daemon.daemon.journal.revisions(daemon.today)[-1]
    assert any(each.code == "tariff_date" and "dispatcher write tariff" in each.message for each in plan.warnings)

    def has_alarm():
        return "tariff_date" in [each.code for each in daemon.tick().daemon.status().alarms]

    assert not has_alarm()
    daemon.now += dt.timedelta(minutes=2)
    assert has_alarm()
    site(tmp_path, edited(written, NEW | {"2027-01-16": "2027-01-01"}))
    daemon.configure(base="time-of-use", tariff={"editions": "tariff.toml"})
    daemon.order("reload").tick()
    assert not has_alarm()
    plan = daemon.daemon.journal.revisions(daemon.today)[-1]
    assert "tariff_date" not in [each.code for each in plan.warnings]
    daemon.stop()
