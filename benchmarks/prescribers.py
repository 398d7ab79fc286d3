"""Simulated visits in which the sicker patients get the drugs, and every treatment's true outcome is known.

The noise has a standard deviation of 1, and `effect` is in that unit. A lower outcome is better.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

FEATURES = ["age", "weight", "kidney", "lipids", "smoker", "diabetes"]
LADDER = ["none", "ace", "ace+ccb", "ace+ccb+thiazide"]


class World(NamedTuple):
    """`truth` has a row per visit and a column per treatment."""

    visits: pd.DataFrame
    truth: pd.DataFrame

    @property
    def columns(self):
        roles = {"current_treatment": "current", "current_outcome": "before", "patient_id": "patient"}
        known = {role: name for role, name in roles.items() if name in self.visits}
        return {"visit_id": "id", "future_outcome": "after", "features": FEATURES} | known

    def outcome(self, treatments):
        return self.truth.to_numpy()[np.arange(len(self.truth)), self.truth.columns.get_indexer(treatments)]


def patients(rng, count):
    measured = pd.DataFrame(rng.normal(size=(count, 4)), columns=FEATURES[:4])
    return measured.assign(smoker=rng.random(count) < 0.2, diabetes=rng.random(count) < 0.3)


def world(features, names, truth, given, outcome, **columns):
    treatment = np.take(names, given)
    visits = features.assign(id=np.arange(len(given)), treatment=treatment, after=outcome, **columns)
    return World(visits, pd.DataFrame(truth, columns=names))


def step_up(seed, effect=0.0, size=12_000, rounds=6):
    """A high reading adds a drug, and none is ever stopped. How ill a patient is shows only in her readings."""
    rng = np.random.default_rng(seed)
    count = size // rounds
    features, step = patients(rng, count), np.zeros(count, int)
    illness = 0.3 * features["age"].to_numpy() + rng.normal(size=count)
    reading, parts = illness + rng.normal(size=count), []
    for _ in range(rounds):
        given = step + ((rng.random(count) < 0.6 * expit(1.5 * (reading - 1))) & (step < len(LADDER) - 1))
        truth = illness[:, None] - effect * np.arange(len(LADDER))
        after = truth[np.arange(count), given] + rng.normal(size=count)
        parts.append((truth, given, after, step, reading))
        step, reading = given, after
    truth, given, after, current, before = map(np.concatenate, zip(*parts, strict=True))
    patient = np.tile(np.arange(count), rounds)
    known = {"current": np.take(LADDER, current), "before": before, "patient": patient}
    return world(features.iloc[patient].reset_index(drop=True), LADDER, truth, given, after, **known)


def confounded(seed, effect=0.0, size=12_000):
    """Nearly all of the sickest get the drug, and the prognosis bends sharply with how sick they are."""
    rng = np.random.default_rng(seed)
    features = patients(rng, size)
    severity = (features["age"] + features["kidney"]).to_numpy() / np.sqrt(2)
    given = (rng.random(size) < expit(2.5 * severity)) * 1
    prognosis = np.exp(0.8 * severity) + 1.5 * np.tanh(3 * severity) + 0.5 * np.sin(2 * features["age"].to_numpy())
    truth = prognosis[:, None] - effect * np.arange(2)
    return world(features, ["none", "drug"], truth, given, prognosis - effect * given + rng.normal(size=size))


def events(seed, effect=0.0, size=12_000):
    """About one patient in eight has the event, and the sicker get one of two drugs. `effect` is in log odds."""
    rng = np.random.default_rng(seed)
    features = patients(rng, size)
    severity = 0.8 * features["age"].to_numpy() + 0.5 * features["kidney"].to_numpy() + 0.6 * features["diabetes"]
    given = (rng.random(size) < expit(severity - 0.3)) * rng.integers(1, 3, size)
    truth = expit(severity.to_numpy()[:, None] - 2.5 - effect * np.array([0, 1, 0]))
    outcome = (rng.random(size) < truth[np.arange(size), given]) * 1
    return world(features, ["none", "first", "second"], truth, given.to_numpy(), outcome)


def seldom_stopped(seed, effect=0.5, size=12_000, stoppers=40):
    """The sicker are on a drug that holds their reading down. A few dozen stop it, and as few start."""
    rng = np.random.default_rng(seed)
    features = patients(rng, size)
    illness = 0.5 * features["age"].to_numpy() + 1.5 * rng.normal(size=size)
    current = (rng.random(size) < expit(1.5 * illness - 1.5)) * 1
    given = current ^ (rng.random(size) < stoppers / np.bincount(current)[current])
    truth, names = illness[:, None] - effect * np.arange(2), ["none", "drug"]
    before, after = (truth[np.arange(size), own] + rng.normal(size=size) for own in (current, given))
    return world(features, names, truth, given, after, current=np.take(names, current), before=before)
