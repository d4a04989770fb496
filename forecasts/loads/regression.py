"""A robust regression for each hour, on how days departed from the recent days of their type."""

import numpy as np

from forecasts.loads.cleaning import Floats
from forecasts.loads.days import LONGEST_LEAD_DAYS, Days, fading, weighted_mean

P = dict(
    power=1.0,
    short=2.5,
    long=10,
    ridge=1.0,
    pool=1.0,
    half=60,
    tw=6,
    floor=0.3,
    rounds=2,
    mix=0.2,
    smooth=8,
    eps=1.0,
    drop=(),
)


def regression_forecast(days: Days, alike: Floats, kw: Floats, air_c: Floats | None, similar_kw: Floats) -> Floats:
    known = ~np.isnan(kw)
    count = len(kw)
    peak = np.nanmax(kw)
    last = np.flatnonzero(known)[-1]
    lead_h = (count - 1) * 24 - last  # from the last reading to the day's 00:00
    lead = max(1, (lead_h + 23) // 24 + (1 if lead_h > 0 and (lead_h - 1) % 24 >= 12 else 0))
    if peak == 0 or lead > LONGEST_LEAD_DAYS:
        return similar_kw
    scale = kw[kw > 0].mean()
    z = (kw / scale) ** P["power"]
    by_type = alike[days.types]
    lead = max(1, (lead_h + 23) // 24)
    short_w, long_w = (fading(count, half, lead) * by_type for half in (P["short"], P["long"]))
    unseen = np.arange(24) > last % 24 if lead_h > 0 else np.zeros(24, bool)

    def recent(weights, values):
        mean = weighted_mean(weights, values, known & ~np.isnan(values))
        if unseen.any():
            w = weights * (1 - np.eye(count, k=-lead))
            mean[:, unseen] = weighted_mean(w, values[:, unseen], (known & ~np.isnan(values))[:, unseen])
        return mean

    short, long = recent(short_w, z), recent(long_w, z)
    base = (short + long) / 2
    miss = z - base

    def lagged(values):
        flat = np.concatenate([np.zeros(24 * (lead + 9)), np.nan_to_num(values).ravel()])
        ends = 24 * (lead + 9) + np.arange(count) * 24 - lead_h
        window = flat[ends[:, None] - np.arange(24)]
        same = window[:, (last - np.arange(24)) % 24]
        return same, window.mean(axis=1)[:, None], window[:, :3].mean(axis=1)[:, None]

    level = np.nan_to_num(base)
    F = {}
    F["trend"] = short - long
    F["same"], F["day"], F["last"] = lagged(miss)
    F["one"] = np.full((count, 1), 0.3)
    F["level"] = 0.3 * level
    F["daytrend"] = np.mean(np.nan_to_num(short - long), axis=1, keepdims=True)
    week = np.vstack([np.full((7, 24), np.nan), z[:-7]]) if lead < 7 else z * np.nan
    F["week"] = (week - base) * 0.5
    F["type"] = (days.types == days.types[-1])[:, None] * 0.3 * level
    F["nb"] = (np.roll(level, 1, 1) + np.roll(level, -1, 1)) / 2 - level
    weights = 0.5 ** (np.arange(count)[::-1] / P["half"]) * (P["floor"] + by_type[-1])
    if air_c is not None:
        ok = ~np.isnan(air_c)
        flat = air_c.ravel()
        filled = np.interp(np.arange(flat.size), np.flatnonzero(ok), flat[ok.ravel()])
        kernel = np.exp(-np.arange(48) / P["smooth"])
        smooth = np.convolve(np.concatenate([np.full(47, filled[0]), filled]), kernel / kernel.sum(), "valid").reshape(
            -1, 24
        )
        filled = filled.reshape(-1, 24)
        mean = np.broadcast_to(filled.mean(axis=1, keepdims=True), filled.shape)
        for name, t in (("t", filled), ("s", smooth), ("m", mean)):
            dt = np.where(ok, t - (recent(short_w, t) + recent(long_w, t)) / 2, np.nan) / 10
            F[name] = dt * 0.5
            F[name + "l"] = dt * np.sqrt(level)
            if name == "s":
                F["tw"] = dt * np.sqrt(level) * np.clip((t - t[-1]) / 10, -1, 1)
                _, F["tday"], _ = lagged(dt * np.sqrt(level))
        weights = weights / (1 + ((smooth.mean(axis=1) - smooth[-1].mean()) / P["tw"]) ** 2) ** 2
    X = np.empty((24, len(F), count))
    for i, (name, f) in enumerate(F.items()):
        X[:, i] = f.T * (name not in P["drop"])
    X = np.nan_to_num(X, copy=False)
    y = np.nan_to_num(miss).T
    w0 = (~np.isnan(miss)).T * weights / weights.max()
    gap = np.abs(np.arange(24) - np.arange(24)[:, None])
    pool = np.exp(-gap / P["pool"])
    res = y
    for _ in range(P["rounds"]):
        s = (np.abs(res) * w0).sum(axis=1, keepdims=True) / (w0.sum(axis=1, keepdims=True) + 1e-9) * P["eps"] + 1e-4
        w = w0 / np.maximum(np.abs(res), s)
        Xw = X * w[:, None]
        G = np.tensordot(pool, Xw @ X.transpose(0, 2, 1), 1) + P["ridge"] * np.eye(len(F))
        b = np.tensordot(pool, Xw @ y[:, :, None], 1)
        beta = np.linalg.solve(G, b)
        fit = (beta.transpose(0, 2, 1) @ X)[:, 0]
        res = y - fit
    out = np.maximum(base[-1] + fit[:, -1], 0) ** (1 / P["power"]) * scale
    out = np.where(np.isnan(out), similar_kw, np.minimum(out, 1.5 * peak))
    return (1 - P["mix"]) * out + P["mix"] * similar_kw
