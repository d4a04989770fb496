"""The page in Chromium. The browser's timers are stepped by hand, so no test waits for a refresh."""

import datetime as dt
import threading

import pytest
from playwright.sync_api import expect

from dispatcher.records.plan import Plan
from tests.support.broker import wait_until
from tests.support.browser import chromium, visit
from tests.support.control_room import TODAY, YESTERDAY

HOSTILE = '</span><img src="/nothing" onerror="window.ran=1"><script>window.ran=1</script>{{ 7*7 }}' + "W" * 300


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def run_until(tab, condition, *, hurry_requests=False):
    """Time is not skipped while a request is out, or a loaded machine would look like a hanging daemon."""

    def stepped():
        if hurry_requests or not tab.page.evaluate("busy"):
            tab.page.clock.run_for(2000)
        return condition()

    wait_until(stepped)


def heading(tab):
    return tab.page.locator("h1:visible").all_inner_texts()


def test_language_links_and_downloads(browser, room, nightly):
    with visit(browser, room.url, locale="zh-TW", timezone_id="America/New_York") as tab:
        page = tab.page
        assert heading(tab) == ["一切正常"]
        expect(page.locator(".clock")).to_contain_text("21:40:00")
        page.click("text=English")
        expect(page.locator("#state h1")).to_have_text("All is well")
        page.fill("input[type=date]", str(YESTERDAY))
        page.click("#earlier button")
        expect(page.locator("#day h2")).to_have_text(f"Tue {YESTERDAY}")
        page.click("text=中文")
        expect(page.locator("#day h2")).to_have_text(f"{YESTERDAY}（週二）")
        page.click("#earlier details a")
        expect(page.locator("#day h2")).to_contain_text("版本")
        plan, files = nightly[YESTERDAY].plan, {}
        for kind in ("csv", "json"):
            with page.expect_download() as started:
                page.click(f"a:text-is('{kind.upper()}')")
            assert started.value.suggested_filename == f"{plan.plan_id}.{kind}"
            files[kind] = started.value.path().read_bytes()
        assert Plan.model_validate_json(files["json"]) == plan
        assert len(files["csv"].splitlines()) == 25
        assert tab.errors == tab.outside == []


def test_a_refresh_brings_news_and_keeps_the_readers_place(browser, room):
    with visit(browser, room.url, width=390, fake_clock=True) as tab:
        page = tab.page
        page.fill("input[type=date]", "2027-01-02")
        page.click("#today-hours summary")
        table = page.locator("#today-hours .scroll")
        table.evaluate("table => { table.scrollLeft = 120; table.scrollIntoView(); scrollBy(0, 50) }")
        top, now_at = table.bounding_box()["y"], page.get_attribute("line.now", "x1")
        room.now += dt.timedelta(hours=1)
        room.alarm("broker_down", severity="critical")
        run_until(tab, lambda: heading(tab) == ["Act now"] and "22:40" in page.inner_text(".clock"))
        assert page.title().startswith("Act now")
        assert page.get_attribute("line.now", "x1") != now_at
        assert table.bounding_box()["y"] == pytest.approx(top, abs=1)
        room.alarms.clear()
        run_until(tab, lambda: heading(tab) == ["All is well"])
        assert table.bounding_box()["y"] == pytest.approx(top, abs=1)
        assert table.evaluate("table => table.scrollLeft") == 120
        assert page.input_value("input[type=date]") == "2027-01-02"
        assert page.evaluate("document.activeElement.tagName") == "SUMMARY"
        assert tab.errors == tab.outside == []


def test_a_refreshed_page_equals_a_fresh_one_after_midnight(browser, room, nightly):
    with visit(browser, room.url, fake_clock=True) as tab:
        room.measure(nightly[TODAY].plan)
        room.alarm("ack_missing", device="grid")
        room.now += dt.timedelta(hours=5)
        wait_until(lambda: "up to 02:00" in room.get().text)  # the month's figures come a moment later
        run_until(tab, lambda: "02:40" in tab.page.inner_text(".clock"))
        with visit(browser, room.url) as fresh:
            same = "html => new DOMParser().parseFromString(html, 'text/html').body.isEqualNode(document.body)"
            assert tab.page.evaluate(same, fresh.page.content())


@pytest.mark.parametrize("trouble", ["refusing", "hanging", "failing"])
def test_it_shows_when_the_daemon_stops_answering_and_recovers(browser, room, trouble):
    released, answer = threading.Event(), room.status

    def troubled():
        if trouble == "failing" and not released.is_set():
            raise RuntimeError("no status")
        released.wait(120)
        return answer()

    with visit(browser, room.url, fake_clock=True) as tab:
        tab.page.evaluate("scrollTo(0, 1500)")
        room.status = troubled
        if trouble == "refusing":
            room.server.stop()
        run_until(tab, lambda: heading(tab) == ["The dispatcher is not answering"], hurry_requests=trouble == "hanging")
        expect(tab.page.locator("#lost")).to_be_in_viewport()
        expect(tab.page.locator("#lost")).to_contain_text("2027-04-14 21:40:00")
        assert tab.page.title().startswith("The dispatcher is not answering")
        released.set()
        if trouble == "refusing":
            room.start()
        run_until(tab, lambda: heading(tab) == ["All is well"])
        assert tab.page.title().startswith("All is well")


@pytest.mark.parametrize("language", ["en", "zh"])
def test_a_controllers_text_stays_text_and_the_page_fits_a_phone(browser, room, nightly, language):
    room.measure(room.add(nightly[TODAY], rejections={"battery": HOSTILE}))
    room.alarm("ack_rejected", HOSTILE, "critical", "battery")
    with visit(browser, f"{room.url}?lang={language}", width=340) as tab:
        page = tab.page
        page.evaluate("document.querySelectorAll('details').forEach(section => section.open = true)")
        for place in ("#alarm-ack_rejected", "#answers"):
            assert page.inner_text(f"{place} .quote") == HOSTILE
        assert page.evaluate("[window.ran, document.images.length]") == [None, 0]
        assert not tab.scrolls_sideways()
        for place in ("#now", "#answers"):
            assert page.locator(f"{place} .scroll").evaluate("table => table.scrollWidth <= table.clientWidth")
        boxes = "labels => labels.map(label => label.getBoundingClientRect().toJSON())"
        labels = page.locator(".chart text:visible").evaluate_all(boxes)
        assert len(labels) > 100
        assert all(box["height"] >= 12 and box["left"] >= 0 and box["right"] <= 340 for box in labels)
        assert tab.errors == tab.outside == []
