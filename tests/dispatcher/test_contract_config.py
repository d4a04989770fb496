"""`[tariff.contract]` and `tariff.price_factor`, from the file to the bill."""

import pytest

from dispatcher.cli.common import open_site
from dispatcher.config.tariff import build_billing
from forecasts.errors import InputError

SITE = '[site]\nid = "a"\nlatitude = 24.4\nlongitude = 118.2\n[tariff]\n'
TWO, THREE = (f'preset = "taipower-high-voltage-{stages}-stage"\n' for stages in ("two", "three"))
OWN = "periods = [{ start = 0, end = 24, buy_price = 3 }]\n"
CONTRACT = "[tariff.contract]\nregular_kw = 100\n"


def config_of(folder, tariff):
    (folder / "config.toml").write_text(SITE + tariff, encoding="utf-8")
    return open_site(folder / "config.toml")


def test_a_contract_is_billed(tmp_path):
    billing = build_billing(config_of(tmp_path, f"{THREE}price_factor = 0.5\n{CONTRACT}half_peak_kw = 10"))
    assert billing.charges("2026-08", {}).basic == pytest.approx(0.5 * (22_360 + 1669))
    assert billing.contract.margin_share == 0.03
    assert build_billing(config_of(tmp_path, THREE)) is None


@pytest.mark.parametrize(
    ("tariff", "words"),
    [
        (f'preset = "paper"\n{CONTRACT}', "'paper' has no rates for a contract.*choose from taipower-"),
        (OWN + CONTRACT, "own periods have no rates for a contract"),
        (f"{TWO}{CONTRACT}half_peak_kw = 5", "no tariff.contract.half_peak_kw.*non_summer_kw"),
        (f"{THREE}{CONTRACT}non_summer_kw = 5", "no tariff.contract.non_summer_kw.*half_peak_kw"),
        (f"{THREE}{CONTRACT}margin_share = 3", "margin_share"),
        (f"{THREE}[tariff.contract]\nsaturday_kw = 5", "regular_kw"),
        (f"{THREE}price_factor = 89.2", "price_factor"),
        (f"{OWN}price_factor = 0.9", "price_factor is for presets"),
    ],
)
def test_what_does_not_fit_the_tariff_is_refused(tmp_path, tariff, words):
    with pytest.raises(InputError, match=words):
        config_of(tmp_path, tariff)
