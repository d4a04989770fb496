"""Which past days were like each day of the week and like a holiday, judged by what the site did on them."""

import numpy as np

from forecasts.loads.cleaning import Floats
from forecasts.loads.days import HOLIDAY, SUNDAY, Calendar, fading, weighted_mean

JUDGED_FROM_DAYS = 7
HALF_LIFE_DAYS = 120.0
SUNDAYS_AS_HOLIDAYS = 2.0  # until holidays have shown what they are like, they count as Sundays
TOLERANCE = 2.5  # in units of how far an ordinary day lies from its own type
LEAST_LIKENESS = 0.003


def likeness(days: Calendar, tables: list[Floats]) -> Floats:
    """[day, other day]: from 0 to 1, how much the other day was like the type that the calendar gives this one.

    No weekend is assumed: a shop that shuts on Mondays, or a day off that is in no calendar, shows in the loads.
    They are judged by the first of `tables` that has something to show.
    """
    kw = next((kw for kw in tables if _tells_days_apart(kw)), None)
    if kw is None:
        off = days.types >= 5
        return np.where(off == off[:, None], 1.0, 0.05)
    known = ~np.isnan(kw)
    whole = known.sum(axis=1) >= 18
    around = fading(len(kw), 10, lead_days=0)
    usual = weighted_mean(around + around.T, kw, known)
    unusual = np.clip((kw - usual) / np.maximum(usual.mean(axis=1, keepdims=True), 1e-9), -1, 1)
    members = (days.types == np.arange(HOLIDAY + 1)[:, None]) * 0.5 ** (np.arange(len(kw))[::-1] / HALF_LIFE_DAYS)
    members[HOLIDAY] += SUNDAYS_AS_HOLIDAYS * members[SUNDAY] / max(members[SUNDAY].sum(), 1e-9)
    centres = np.nan_to_num(weighted_mean(members, unusual, known))
    distance = np.nansum((unusual - centres[:, None]) ** 2, axis=2) / np.maximum(known.sum(axis=1), 1)
    own_distance = distance[days.types, np.arange(len(kw))][whole]
    between = np.mean((centres - centres[:, None]) ** 2, axis=2)
    # With one or two days of each type, every day sits on its own centre: then the nearest other type sets the scale.
    nearest = np.median(np.sort(between, axis=1)[:, 1])
    tolerance = TOLERANCE * max(float(np.median(own_distance)), float(nearest), 1e-6)
    apart = np.where(whole, distance - distance.min(axis=0), between[:, days.types])
    return np.asarray(np.exp(-apart / tolerance) + LEAST_LIKENESS)[days.types]


def _tells_days_apart(kw: Floats) -> bool:
    running_days = ((~np.isnan(kw)).sum(axis=1) >= 18) & (np.nansum(kw, axis=1) > 0)
    return bool(running_days.sum() >= JUDGED_FROM_DAYS and not np.isnan(kw).all(axis=0).any())
