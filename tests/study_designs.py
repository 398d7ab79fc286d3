"""Simulated studies with the faults of real ones. All are on "usual", and `new` changes the score by `effect`."""

import numpy as np
import pandas as pd
from scipy.special import expit
from worlds import clinic, judging

GUARDS = {"switch": "confident", "support": True}


def guarded(columns=None, predictor="pooled", evaluation=None, **policy):
    model = {"predictor": predictor, "neighbors": 60}
    columns = {"current_treatment": "now"} | (columns or {})
    return judging(columns, evaluation, model=model, policy=GUARDS | {"mode": "deterministic"} | policy)


def study(n, seed, effect, pull=lambda rows: 0, shift=lambda rows: 0, sites=40):
    """The `pull` on prescribers and the `shift` of the score may depend on `time` and on the site's `quality`."""
    rng, data = np.random.default_rng([seed, 3]), clinic(n, seed, lambda _: 0.0)
    time, site = rng.random(n), rng.integers(0, sites, n)
    data = data.assign(now="usual", time=time, code=site, quality=rng.normal(size=sites)[site], luck=rng.random(n))
    is_new = rng.random(n) < expit(pull(data))
    return data.assign(
        day=pd.Timestamp("2018-01-01") + pd.to_timedelta((2000 * time).astype(int), "D"),
        treatment=np.where(is_new, "new", "usual"),
        is_new=is_new,
        after=data["after"] + shift(data) + effect * is_new,
    )


def trend(seed=1, effect=0.2, n=1500):
    return study(n, seed, effect, lambda rows: 5 * rows["time"] - 2.5, lambda rows: -5 * rows["time"])


def seasons(seed=1, n=1500):
    def winter(rows):
        return np.cos(2 * np.pi * rows["time"] * 2000 / 365.25)

    return study(n, seed, 0.2, lambda rows: 1.5 * winter(rows), lambda rows: -2 * winter(rows))


def eras(seed=1, n=1000):
    return study(n, seed, -2, lambda rows: np.where(rows["time"] > 0.5, 99, -99))


def practices(seed=1, effect=0.2, n=1500, sites=100):
    return study(n, seed, effect, lambda rows: 1.5 * rows["quality"], lambda rows: -2 * rows["quality"], sites)


def rare_harm(seed=1, n=1500):
    """It usually helps by 1, and its mean is worse by 0.5."""
    data = study(n, seed, -1)
    return data.assign(after=data["after"] + 37.5 * (data["is_new"] & (data["luck"] < 0.04)))


def typing_errors(seed=1, n=1500):
    data = study(n, seed, -1)
    return data.assign(after=data["after"] * np.where(data["luck"] < 0.003, 10, 1))


def failures_leave(seed=1, reason=None, n=1500):
    data = study(n, seed, 0)
    gone = data["is_new"] & (data["noise"] > 0) & (data["luck"] < 0.8)
    return data.assign(after=data["after"].mask(gone), no_outcome_reason=np.where(gone, reason, None))


def ever_happened(seed=1, n=1500):
    """Events are counted until one day for all, and the useless drug came late."""
    data = trend(seed, 0, n)
    return data.assign(after=(data["luck"] < 1 - np.exp(-0.8 * (1.03 - data["time"]))) * 1)
