"""Advice and verdicts in simulated studies with the faults of real ones: studies.py [SEEDS [FIRST SEED [WORLD ...]]].

Everyone is on "old". Each world is run twice a seed: where "new" has the same mean, and where it suits most patients.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import rxspark
from rxspark.api import as_table
from rxspark.config import as_config
from rxspark.evaluation.pipeline import evaluate_selection
from rxspark.evaluation.population.selection import select
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.runtime.journal import SilentJournal
from rxspark.runtime.threads import one_thread

VISITS, NEW_VISITS, NOISE = 2_000, 5_000, 0.7
HARM_RATE, HARM_SIZE = 0.02, 8


@dataclass(frozen=True)
class World:
    """The `trend` and each site's quality improve the outcome, and draw prescribers to "new"."""

    event: bool = False
    predictor: str = "pooled"
    trend: str = ""
    sites: int = 0
    sites_choose: bool = False
    effect_by_site: float = 0.0
    visits_each: int = 1
    harms: bool = False
    typos: bool = False
    missing: str = ""


PLAIN, EVENT = World(), World(event=True)
WORLDS = {
    "plain": PLAIN,
    "four visits a patient": World(visits_each=4),
    "trend": World(trend="smooth"),
    "sudden change": World(trend="step"),
    "seasons": World(trend="seasons"),
    "6 sites": World(sites=6),
    "150 sites": World(sites=150),
    "600 sites": World(sites=600),
    "effects vary by site": World(sites=40, effect_by_site=0.15),
    "whole sites choose": World(sites=100, sites_choose=True),
    "rare harms": World(harms=True),
    "typing errors": World(typos=True),
    "sicker patients leave": World(missing="sicker"),
    "failures leave": World(missing="failures"),
    "failures die": World(missing="deaths"),
    "event": EVENT,
    "event, trend": replace(EVENT, trend="smooth"),
    "event, 150 sites": replace(EVENT, sites=150),
    "event, unequal follow-up": replace(EVENT, trend="follow-up"),
    "paper's predictor": World(predictor="rlad_knn"),
    "paper's predictor, typing errors": World(predictor="rlad_knn", typos=True),
}


def simulated(world, rng, n, is_real, site_traits):
    """The visits, each one's true mean under "old" and "new", and her propensity for "new"."""
    patient = np.arange(n) // world.visits_each
    x, frailty = rng.normal(size=(n, 3))[patient], rng.normal(0, 0.4, n)[patient] * (world.visits_each > 1)
    time, site = rng.random(n), rng.integers(0, max(world.sites, 1), n)[patient]
    quality, suits = site_traits[:, site] * bool(world.sites)
    shapes = {"": 0 * time, "step": 0.6 * (time > 0.6) - 0.24, "seasons": 0.4 * np.cos(12 * np.pi * time)}
    era = shapes.get(world.trend, time - 0.5)
    propensity = 0.04 + 0.92 * expit(0.5 * x[:, 0] + 4 * era + 1.2 * quality - 0.3)
    is_new = rng.random(n) < propensity
    if world.sites_choose:
        propensity, is_new = np.full(n, 0.5), site % 2 == 1
    effect = is_real * (-0.4 - 0.4 * x[:, 1]) + world.effect_by_site * suits
    prognosis = x @ [0.6, 0.15, 0.2] + frailty - (0.25 if world.sites_choose else 0.6) * quality
    prognosis -= era * (world.trend != "follow-up")
    means = prognosis[:, None] + effect[:, None] * [0, 1]
    if world.event:
        means = expit(means + 1.5 * effect[:, None] * [0, 1] - 0.8)
        means = 1 - (1 - means) ** (2 - 1.9 * time[:, None]) if world.trend == "follow-up" else means
    mean, luck = np.where(is_new, means[:, 1], means[:, 0]), rng.normal(0, NOISE, n)
    outcome = (rng.random(n) < mean) * 1.0 if world.event else 8 + mean + luck
    outcome += world.harms * is_new * HARM_SIZE * ((rng.random(n) < HARM_RATE) - HARM_RATE)
    outcome *= 1 + 9 * world.typos * (rng.random(n) < 0.004)
    fails = is_new & (luck > 0) & (rng.random(n) < 0.5)
    gone = {
        "sicker": rng.random(n) < expit(x[:, 0] - 1.5 + 0.3 * is_new),
        "failures": fails,
        "deaths": fails & (luck > NOISE),
    }
    gone = gone.get(world.missing, np.zeros(n, bool))
    visits = pd.DataFrame(x).add_prefix("x").assign(id=range(n), patient=patient, now="old", site=site)
    visits["day"] = pd.Timestamp("2016-01-01") + pd.to_timedelta((time * 2190).astype(int), "D")
    visits["no_outcome_reason"] = np.where(gone & (world.missing == "deaths"), "died", None)
    visits = visits.assign(treatment=np.where(is_new, "new", "old"), future_outcome=np.where(gone, np.nan, outcome))
    return visits, means, propensity


def settings(world, seed):
    columns = {"visit_id": "id", "patient_id": "patient", "current_treatment": "now", "features": "x?"}
    return {
        "columns": columns | {"visit_date": "day" if world.trend else None, "site": "site" if world.sites else None},
        "model": {"predictor": world.predictor, "penalty": 0.01, "neighbors": 60, "subsamples": 3},
        "policy": {"mode": "deterministic", "switch": "confident", "support": True, "xi": 1},
        "evaluation": {"baselines": False},
        "seed": seed,
    }


def trial(name, is_real, seed):
    """A few sites are all that there are. Many stand for others like them, and the new patients are at those."""
    warnings.simplefilter("ignore", rxspark.RxSparkWarning)
    world, rng = WORLDS[name], np.random.default_rng([seed, is_real, *name.encode()])
    traits, config = rng.normal(size=(2, max(world.sites, 1))), as_config(settings(world, seed))
    past, later = simulated(world, rng, VISITS, is_real, traits)[0], world
    if world.sites >= 10:
        later, traits = replace(world, sites=NEW_VISITS), rng.normal(size=(2, NEW_VISITS))
        traits[1] = 0
    new, means, propensity = simulated(later, rng, NEW_VISITS, is_real, traits)
    with one_thread():
        advice = rxspark.fit(past, config).prescribe(new.drop(columns=["future_outcome", "site"])).prescriptions
        chosen = select(InMemory(), as_table(past, config), config, SilentJournal())
        evaluation = evaluate_selection(chosen, SilentJournal())  # `evaluate`, without drawing the report
    benefit, switched = means[:, 0] - means[:, 1], advice["switched"].to_numpy()
    gain, estimate = ((switched - propensity) * benefit).mean(), evaluation.estimate
    is_judged = evaluation.verdict != "cannot_be_judged"
    row = {
        "world": name,
        "judged": is_judged,
        "covered": estimate.gain_low <= gain <= estimate.gain_high if is_judged else np.nan,
    }
    if is_real:
        return row | {
            "gain kept": (switched * benefit).sum() / benefit.clip(0).sum(),
            "true better": evaluation.verdict == "better",
        }
    return row | {"false switches": switched.mean(), "false better": evaluation.verdict == "better"}


def main(seeds=20, first=100, *names):
    runs = product(names or WORLDS, (False, True), range(int(first), int(first) + int(seeds)))
    with ProcessPoolExecutor() as pool:
        rows = pd.DataFrame(pool.map(trial, *zip(*runs, strict=True))).set_index("world").astype(float)
    columns = ["false switches", "false better", "gain kept", "true better", "judged", "covered"]
    table = rows[columns].groupby("world", sort=False).mean()
    table.loc["all without deaths"] = rows.loc[rows.index != "failures die", columns].mean()
    print((100 * table).round(1).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
