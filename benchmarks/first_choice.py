"""The first-choice policy in simulated worlds whose truth is known: first_choice.py [SEEDS [FIRST SEED]]."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import rxspark
from rxspark.runtime.threads import one_thread

VISITS, NEW_VISITS, FEATURES = 1_500, 5_000, 6


def effects(*each):
    return lambda x: np.column_stack([own(x) if callable(own) else np.full(len(x), own) for own in each])


# Each treatment's effect, the log odds of its being given, and whether the outcome is an event. Lower is better.
EVEN = effects(0, 0, 0)
SICKER_GET_THE_LAST = effects(0, 0, lambda x: 0.8 * x[:, 0] + 0.4 * x[:, 1] ** 2 - 0.4)
WORLDS = {
    "no effect": (EVEN, EVEN, False),
    "no effect, confounded": (EVEN, SICKER_GET_THE_LAST, False),
    "no effect, an event": (EVEN, EVEN, True),
    "one is best": (effects(0, 0, -0.3), EVEN, False),
    "one is best, confounded": (effects(0, 0, -0.3), SICKER_GET_THE_LAST, False),
    "one is best, an event": (effects(0, 0, -0.6), EVEN, True),
    "one is best, five are rare": (effects(0, -0.3, *[0] * 5), effects(0, 0, *[-3] * 5), False),
    "each suits some": (effects(0, lambda x: 0.6 * x[:, 2], lambda x: -0.2 + 0.6 * x[:, 3]), EVEN, False),
}
CONFIG = {
    "columns": {"visit_id": "id", "features": [f"x{j}" for j in range(FEATURES)]},
    "model": {"predictor": "pooled", "penalty": 0.01, "neighbors": 30, "subsamples": 3},
    "policy": {"design": "first_choice", "mode": "deterministic", "support": True},
    "evaluation": {"baselines": False},
}


def simulated(world, rng, n):
    """The visits, and each one's true mean and propensity under every treatment."""
    effect, odds, is_event = WORLDS[world]
    x = rng.normal(size=(n, FEATURES))
    means, propensity = (0.6 * x[:, 0] + 0.3 * x[:, 1] ** 2)[:, None] + effect(x), softmax(odds(x), axis=1)
    means = expit(means - 1) if is_event else means
    given = (propensity.cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)
    mean = means[np.arange(n), given]
    outcome = (rng.random(n) < mean) * 1 if is_event else mean + rng.standard_t(6, n) / np.sqrt(1.5)
    visits = pd.DataFrame(x).add_prefix("x").assign(id=range(n), treatment=given, future_outcome=outcome)
    return visits, means, propensity


def trial(world, seed):
    warnings.simplefilter("ignore", rxspark.RxSparkWarning)
    rng = np.random.default_rng([seed, list(WORLDS).index(world)])
    past, (new, means, propensity) = simulated(world, rng, VISITS)[0], simulated(world, rng, NEW_VISITS)
    with one_thread():
        advice = rxspark.fit(past, CONFIG).prescribe(new.drop(columns=["treatment", "future_outcome"])).prescriptions
        evaluation = rxspark.evaluate(past, CONFIG | {"seed": seed})
    chosen = means[np.arange(NEW_VISITS), advice["recommended_treatment"].astype(int)]
    practice, estimate = (means * propensity).sum(axis=1).mean(), evaluation.findings.estimate
    gain, departs = practice - chosen.mean(), (advice["reason"] == "better_for_patient").to_numpy()
    return {
        "world": world,
        "gain": gain,
        "possible": practice - means.min(axis=1).mean(),
        "false departures": (departs & (chosen >= means[:, means.mean(axis=0).argmin()])).mean(),
        "better": evaluation.verdict == "better",
        "not judged": evaluation.verdict == "cannot_be_judged",
        "covered": np.nan if estimate.note else estimate.gain_low <= gain <= estimate.gain_high,
    }


def main(seeds=20, first=0):
    with ProcessPoolExecutor() as pool:
        rows = pd.DataFrame(pool.map(trial, *zip(*product(WORLDS, range(first, first + seeds)), strict=True)))
    means = rows.astype({"covered": float}).groupby("world", sort=False).mean()
    gain, possible = means.pop("gain"), means.pop("possible")
    print(means.assign(**{"gain kept": (gain / possible).where(possible > 1e-9)}).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
