"""Which past days were like each day of the week and like a holiday, judged by what the site did on them."""

import numpy as np

from forecasts.loads.cleaning import Floats
from forecasts.loads.days import HOLIDAY, SUNDAY, Days, fading, weighted_mean

P = dict(sharp=1.0, own=1.0, prior=2.0)


def likeness(days: Days, tables: list[Floats]) -> Floats:
    """[day type, day], from 0 to 1.

    No weekend is assumed: a shop that shuts on Mondays, or a day off that is in no calendar, shows in the loads.
    """
    count = len(days.dates)
    is_type = days.types == np.arange(HOLIDAY + 1)[:, None]
    by_calendar = 0.05 + 0.95 * np.equal.outer(np.arange(HOLIDAY + 1) >= 5, days.types >= 5)
    kw = next((kw for kw in tables if np.nansum(kw) > 0), tables[0])
    known = ~np.isnan(kw)
    whole = known.sum(axis=1) >= 18
    if whole.sum() < 14:
        return np.asarray(by_calendar * (1 + is_type) / 2)
    around = fading(count, 10, lead_days=0)
    usual = weighted_mean(around + around.T, kw, known)
    unusual = np.clip((kw - usual) / np.maximum(np.nanmean(usual, axis=1, keepdims=True), 1e-9), -1, 1)
    members = is_type * 0.5 ** (np.arange(count)[::-1] / 120)
    # Until holidays have shown what they are like, they count as Sundays.
    members[HOLIDAY] += P["prior"] * members[SUNDAY] / max(members[SUNDAY].sum(), 1e-9)
    centres = np.nan_to_num(weighted_mean(members, unusual, known))
    distance = np.nansum((unusual - centres[:, None]) ** 2, axis=2) / np.maximum(known.sum(axis=1), 1)
    spread = max(float(np.median(distance[days.types, np.arange(count)][whole])), 1e-6)
    alike = np.exp(-(distance - distance.min(axis=0)) / (P["sharp"] * spread)) + 0.003
    between = np.mean((centres - centres[:, None]) ** 2, axis=2)
    expected = np.exp(-between / (P["sharp"] * spread)) + 0.003
    return np.asarray(np.where(whole, alike, expected[:, days.types]) * (1 + P["own"] * is_type) / (1 + P["own"]))
