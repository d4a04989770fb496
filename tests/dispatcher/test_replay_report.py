"""The replay's report as its readers meet it: the owner's sheet, both languages, colours and labels."""

import re
from collections import defaultdict
from typing import get_args

import pytest
from markupsafe import Markup
from rich.console import Console

from dispatcher.charts import curve_chart
from dispatcher.cli.replay_table import print_summary
from dispatcher.planning.baselines import BASELINES
from dispatcher.replay import run
from dispatcher.replay.findings import CAPACITIES, Findings
from dispatcher.replay.report import report_html
from dispatcher.replay.summary import CostSource, FuelCheck, LeftOutDate, Unconfirmed, WarningCount
from dispatcher.reports.page import report_page, write_page
from dispatcher.words import texts
from tests.support.browser import chromium, visit
from tests.support.replays import DATES, run_replay

CONTRACT = {"base": "time-of-use", "tariff": {"contract": {"regular_kw": 100}}}
A4_POINTS = (595, 842)
OVERLAPS = """() => [...document.querySelectorAll('figure')].flatMap(figure => {
  const frame = figure.getBoundingClientRect();
  const boxes = [...figure.querySelectorAll('text, figcaption, .axis, .legend span')]
    .map(label => [label.textContent, label.getBoundingClientRect()]).filter(([, box]) => box.width);
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return boxes.flatMap(([text, box], at) => [
    ...boxes.slice(0, at).filter(([, other]) => meet(box, other)).map(([other]) => [text, other]),
    ...(box.right > frame.right + 8 || box.left < frame.left - 8 ? [[text, 'outside']] : []),
  ]);
})"""
COLOURS = """() => [...document.querySelectorAll('.legend span, .point')]
  .map(key => [getComputedStyle(key).getPropertyValue('--c'), key.textContent])"""


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    """A real replay's summary, and a function that makes its report again from a changed one."""
    given = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "report_html", lambda *arguments: given.extend(arguments) or "")
        out = run_replay(tmp_path_factory.mktemp("report"), site=CONTRACT, last=DATES[0]).out

    def report(summary, language="en"):
        write_page(out / "report.html", report_html(summary, *given[1:3], language))
        return out / "report.html"

    return given[0], report


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


def changed(record, **fields):
    return record.model_copy(update=fields)


def with_saving(summary, name, **fields):
    return changed(summary, savings=summary.savings | {name: changed(summary.savings["timer"], **fields)})


def fullest(summary):
    """Every line that the owner's page can have at once, with long names and large figures."""
    advice, timer = summary.contract_advice, summary.strategies["timer"]
    choice = changed(advice.best, **dict.fromkeys(CAPACITIES, 12_345), total_cost=234_567_890, failure_cost=1_234_567)
    ours = changed(summary.strategies["dispatcher"], unserved_kwh=12_345, total_cost=345_678_901, cost_regret=0.0123)
    large = {"cost": 12_345_678, "co2_kg": -1_234_567, "days_not_compared": 12, "weighted_ratio": 1.1}
    sources = dict.fromkeys(get_args(CostSource), -12_345_678)
    summary = with_saving(
        with_saving(summary, "timer", **large), "as_run", **large, by_source=sources, days_unmetered=9
    )
    return changed(
        summary,
        site="kaohsiung-veterans-general-hospital-east-wing",
        headline="as_run",
        best_baseline="timer",
        strategies=summary.strategies | {"dispatcher": ours, "as_run": changed(timer, beyond_rules_kwh=1)},
        as_run_fuel=FuelCheck(metered_kwh=12_345_678, modelled_kwh=10_345_678, reproduced=False, tolerance_kwh=1),
        as_run_notes=("A note.",),
        made_up=True,
        weather_observed=False,
        co2_price_per_t=205_000,
        days_left_out=(LeftOutDate(date=DATES[1], reason="loads.csv has a gap."),),
        warnings=(WarningCount(code="typical_loads", days=14, first_date=DATES[0], first_message=""),),
        contract_advice=changed(
            advice,
            present=changed(choice, total_cost=ours.total_cost),
            best=choice,
            safe=choice,
            largest_generator="east_wing_gas_engine_number_2",
            unconfirmed=get_args(Unconfirmed),
        ),
    )


def sheets(page):
    pdf = page.pdf(prefer_css_page_size=True)
    return [tuple(round(float(side)) for side in box) for box in re.findall(rb"/MediaBox \[0 0 (\S+) (\S+)\]", pdf)]


@pytest.mark.parametrize("language", ["en", "zh-Hant"])
def test_the_fullest_first_page_prints_on_one_sheet_and_names_no_file_or_setting(replayed, browser, language):
    summary, report = replayed
    with visit(browser, report(fullest(summary), language)) as tab:
        page = tab.page
        said = page.inner_text("#owner").replace("east_wing_gas_engine_number_2", "")
        assert not re.search(r"--|_|/|\.(csv|toml|json)", said)
        assert (page.locator("#trust li").count(), page.locator("#advice li").count()) == (13, 5)
        assert not any(texts(language)[f"replay.strategy.{name}"] in said for name in ("plan_only", "hindsight"))
        page.evaluate("document.getElementById('details').replaceChildren('The details.')")
        assert sheets(page) == [pytest.approx(A4_POINTS, abs=1)] * 2


def test_the_first_page_has_the_summarys_figures(replayed, browser):
    summary, report = replayed
    saving, advice = summary.savings[summary.headline], summary.contract_advice
    with visit(browser, report(summary)) as tab:
        headline, sources, contract = map(tab.page.inner_text, ("#headline", "#sources", "#advice"))
    assert f"{abs(saving.cost):,.0f} NTD" in headline and f"{abs(saving.co2_kg):,.0f} kg" in headline
    assert f"{summary.strategies['dispatcher'].cost_regret * 100:.2f} %" in headline
    assert f"carbon price of about {float(f'{summary.co2_price_per_t:.2g}'):,.0f} NTD" in headline
    assert f"{saving.by_source['fuel']:+,.0f}".replace("-", "−") in sources
    for key in ("regular_kw", "total_cost", "failure_cost"):
        row = "\t".join(f"{getattr(each, key):,.0f}" for each in (advice.present, advice.best, advice.safe))
        assert row in contract


def first_page(path):
    return Markup(path.read_text(encoding="utf-8").split("<article")[1].split("</article>")[0]).striptags()


def test_a_loss_is_called_a_loss_and_the_timer_stands_beside_another_headline(replayed):
    summary, report = replayed
    summary = with_saving(summary, "follow_electric_load", cost=-1234, cost_share=-0.05, co2_kg=-20_000)
    summary = changed(with_saving(summary, "timer", cost=-77, cost_share=-0.01), headline="follow_electric_load")
    said = first_page(report(summary))
    assert "1,234 NTD dearer 5.0 %" in said and "20.0 t more CO2" in said and "NTD saved" not in said
    assert "Against a well-set timer, the dispatcher costs 1.0 % (77 NTD) more" in said


def test_fuel_that_the_model_cannot_reproduce_casts_doubt_on_the_saving(replayed):
    summary = fullest(replayed[0])
    assert "the model 10,345,678. So the saving may be too high." in next(Findings(summary).trust(summary))


def test_with_nothing_to_compare_and_no_contract_the_page_says_so(replayed):
    summary, report = replayed
    unlike = changed(summary.savings["timer"], days_compared=0, days_not_compared=1, cost=None, by_source={})
    savings = dict.fromkeys(summary.savings, unlike)
    said = first_page(
        report(changed(summary, savings=savings, headline=None, best_baseline=None, contract_advice=None))
    )
    assert "No saving can be given" in said and "No contract capacity was given" in said
    assert "comes from" not in said


def test_a_priced_site_is_told_what_is_left_of_its_bill_and_priced_co2(replayed):
    summary, _ = replayed
    ours = changed(summary.strategies["dispatcher"], total_cost=97_000, net_co2_kg=10_000, cost_regret=0.01)
    summary = changed(summary, strategies={"dispatcher": ours}, co2_price_per_t=300, co2_price_is_implied=False)
    assert "plus the priced CO2 could have been 1.00 % (1,000 NTD) lower" in Findings(summary).left_to_gain()
    assert "a tonne of CO2 as 300 NTD" in Findings(summary).carbon_price()


def test_shedding_load_does_not_pass_for_having_nothing_left_to_gain(replayed):
    summary, _ = replayed

    def said(unserved_kwh):
        ours = changed(summary.strategies["dispatcher"], cost_regret=-0.1, unserved_kwh=unserved_kwh)
        return Findings(changed(summary, strategies=summary.strategies | {"dispatcher": ours})).left_to_gain()

    assert "left 2,678 kWh of load unserved, and hindsight only 0 kWh" in said(2678)
    assert "Nothing is left to gain" in said(0)


@pytest.mark.parametrize(("excess", "failure", "is_safe"), [(0, 0, True), (50, 0, False), (0, 50, False)])
def test_a_present_contract_that_is_safe_and_cheaper_is_called_so(replayed, excess, failure, is_safe):
    summary, report = replayed
    advice, ours = summary.contract_advice, changed(summary.strategies["dispatcher"], excess_cost=excess)
    present = changed(advice.present, total_cost=advice.safe.total_cost - 100, failure_cost=failure)
    advice = changed(advice, present=present, best=changed(advice.best, total_cost=present.total_cost - 100))
    strategies = summary.strategies | {"dispatcher": ours}
    said = first_page(report(changed(summary, contract_advice=advice, strategies=strategies)))
    assert ("the present contract pays no excess" in said) == is_safe == ("The safe one is the cheapest" not in said)
    assert "This is an estimate" in said and "replayed before you sign" in said


def test_the_chinese_report_has_english_only_where_it_says_so(replayed, browser):
    summary, report = replayed
    with visit(browser, report(fullest(summary), "zh-Hant")) as tab:
        page = tab.page
        assert page.get_attribute("html", "lang") == "zh-Hant"
        assert all(
            word in page.inner_text("#owner") for word in ("經常契約", "半尖峰", "超約附加費", " 元", "模擬資料")
        )
        assert "英文原文" in page.inner_text("#left-out")
        page.evaluate("document.querySelectorAll('main [lang=en], #details > p').forEach(each => each.remove())")
        said = page.inner_text("main")
    assert "NTD" not in said and re.findall(r"[A-Za-z]{2,} [a-z]{2,}", said) == []


@pytest.mark.parametrize("language", ["en", "zh-Hant"])
def test_one_colour_means_one_thing_and_no_labels_overlap(replayed, browser, language):
    summary, report = replayed
    words, meanings = texts(language), defaultdict(set)
    same = {"name.recovered": "name.gas_turbine", "chart.buy_price": "name.grid", "name.vented": "name.curtailed"}
    same |= {"replay.series.pv_kw": "name.pv", "replay.bills.curve": "replay.strategy.dispatcher"}
    same |= {f"replay.series.{load}_load_kw": "chart.load" for load in ("electric", "heat", "cooling")}
    thing = {words[key]: words[other] for key, other in same.items()}
    with visit(browser, report(summary, language)) as tab:
        for colour, name in tab.page.evaluate(COLOURS):
            meanings[colour].add(thing.get(name, name))
        for width in (360, 600, 800, 1366):
            tab.page.set_viewport_size({"width": width, "height": 900})
            assert (tab.page.evaluate(OVERLAPS), tab.scrolls_sideways()) == ([], False)
    del meanings[""]
    assert len(meanings) > 10 and [names for names in meanings.values() if len(names) > 1] == []
    assert len(set.union(*meanings.values())) == len(meanings)


def test_the_names_of_points_that_lie_close_together_stay_apart(tmp_path, browser):
    names = [text for key, text in texts("en").items() if key.startswith("replay.strategy.")]
    charts = [
        curve_chart(
            "", "line", [(1e6, 2e6), (2e6, 1e6)], dict.fromkeys(names, (x, y)), {"line": "ours"}, unit="", x_label="x"
        )
        for x, y in ((1e6, 1e6), (2e6, 1e6), (1.5e6, 1.5e6), (2e6, 2e6))
    ]
    write_page(tmp_path / "points.html", report_page("", charts))
    for width in (360, 1366):
        with visit(browser, tmp_path / "points.html", width=width) as tab:
            assert tab.page.locator(".point text").count() == 4 * len(names)
            assert tab.page.evaluate(OVERLAPS) == []


def test_every_code_of_the_summary_has_a_text():
    keys = [f"source.{code}" for code in get_args(CostSource)] + [
        f"unconfirmed.{code}" for code in get_args(Unconfirmed)
    ]
    keys += [f"{table}.{name}" for table in ("rival", "strategy", "method") for name in ("as_run", *BASELINES)]
    assert [key for key in keys if f"replay.{key}" not in texts("en")] == []


def test_the_terminal_says_which_readings_the_advice_rests_on(replayed, tmp_path, capsys):
    print_summary(Console(), replayed[0], tmp_path)
    assert f"- {texts('en')['replay.unconfirmed.split_months']}" in capsys.readouterr().out
