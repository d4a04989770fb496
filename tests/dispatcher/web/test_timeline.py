import datetime as dt

import pytest

from dispatcher.records.stored import Revision
from dispatcher.web.timeline import steps_in_force
from tests.support.control_room import NOW, TODAY

MIDNIGHT = NOW.replace(hour=0, minute=0)


def at(hour):
    return None if hour is None else MIDNIGHT + dt.timedelta(hours=hour)


@pytest.mark.parametrize(
    ("revisions", "now", "expected"),
    [
        pytest.param([(0, -3)], 12, [(1, 0, 24)], id="one plan"),
        pytest.param([(0, -3), (10, 10.25)], 12, [(1, 0, 10.25), (2, 10.25, 24)], id="from its delivery"),
        pytest.param([(0, -3), (0, -1)], 12, [(2, 0, 24)], id="replaced before it began"),
        pytest.param([(0, -3), (6, None), (10, 10)], 12, [(1, 0, 10), (3, 10, 24)], id="one never delivered"),
        pytest.param([(0, -3), (10, None)], 12, [(1, 0, 12), (2, 12, 24)], id="the newest is not delivered yet"),
        pytest.param([(0, -3), (10, None)], 30, [(1, 0, 24)], id="the newest never was"),
        pytest.param([(0, 5.5)], 12, [(1, 5.5, 24)], id="nothing until the broker came"),
        pytest.param([(0, -3), (6, 11), (10, 10)], 12, [(1, 0, 10), (3, 10, 24)], id="a lower one delivered late"),
        pytest.param([(0, None)], -2, [(1, 0, 24)], id="tomorrow, not delivered yet"),
    ],
)
def test_each_moment_shows_the_revision_that_was_in_force(nightly, revisions, now, expected):
    whole = nightly[TODAY].plan
    made = []
    for number, (first, delivered) in enumerate(revisions, start=1):
        steps = tuple(step.model_copy(update={"grid_kw": number}) for step in whole.steps[first:])
        made.append(Revision(whole.model_copy(update={"steps": steps, "valid_from": at(first)}), at(delivered)))
    spans = []
    for step in steps_in_force(made, at(now)):
        start = (step["start"] - MIDNIGHT) / dt.timedelta(hours=1)
        end = start + step["duration_s"] / 3600
        if spans and (spans[-1][0], spans[-1][2]) == (step["grid_kw"], start):
            start = spans.pop()[1]
        spans.append((step["grid_kw"], start, end))
    assert spans == expected


def test_a_cut_step_has_the_levels_of_its_own_ends(nightly):
    plan = nightly[TODAY].plan
    first = steps_in_force([Revision(plan, at(0.25))], NOW)[0]
    before, after = plan.initial.battery_kwh, plan.steps[0].battery_kwh
    assert before != after
    levels = tuple(each["units"]["battery"]["level_kwh"] for each in (first["initial"], first))
    assert levels == pytest.approx((0.75 * before + after / 4, after))
