"""How much would have to be hidden for a gain to vanish.

A confounder that explains a share c_y of the outcome's residual variance, and c_t of the second moment of the weights,
biases a gain by at most sqrt(c_y·c_t/(1 − c_t))·sqrt(σ²ν²). See Chernozhukov and others, "Long Story Short".
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from rxspark.evaluation.aipw.scores import AipwScores, least_propensity, of_given
from rxspark.evaluation.diagnostics.covariates import CURRENT, Described
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.method.arrays import Floats

# The measured features are compared on at most this many visits, and this many of their dimensions.
MAX_VISITS, MAX_DIMENSIONS = 20_000, 200


class Feature(NamedTuple):
    """A feature as if it had been hidden: the equal share that would bias as much, and its own c_y and c_t."""

    strength: float
    of_outcome: float
    of_treatment: float
    name: str


def bias_scale(scores: AipwScores) -> float:
    """sqrt(σ²ν²)."""
    return sqrt(np.nanmean(scores.residual**2) * np.mean(scores.multiplier[scores.counted] ** 2))


def strength_to_erase(gain: float, scale: float) -> float:
    """The c_y = c_t at which the bias can be the whole gain."""
    if gain <= 0 or not scale:
        return 0.0 if gain <= 0 else 1.0
    return 2 / (1 + sqrt(1 + 4 * (scale / gain) ** 2))


def loss_exposures(tested: OutOfFoldScores) -> tuple[float, float]:
    """By how much the gain falls if the lost patients fared worse by 1 than similar ones who stayed, on the treatments
    that the policy favours; and if they also fared better by 1 on the others."""
    target, plan, visits = tested.outcome[tested.rows], tested.plan, tested.visits
    pull = ((plan.arrival(visits.given, target.worth) - plan.moves.sum(axis=1)) * visits.lost)[target.counted]
    return float(pull.clip(0).mean()), float(np.abs(pull).mean())


def strongest_feature(tested: OutOfFoldScores, described: Described) -> Feature | None:
    """Each feature's shares come from regressing the outcome and the log propensities on all features and their
    squares, and taking that one out. There is none where no feature bears on both."""
    chosen = np.flatnonzero(tested.first_time & tested.visits.has_outcome)[:MAX_VISITS]
    target, plan = tested.outcome[tested.rows[chosen]], tested.plan[chosen]
    design, sources = _design(described.values[tested.rows[chosen]], np.array(described.sources), target.observed)
    groups, given = tested.study.groups, target.given
    with_treatment = np.column_stack([design, np.eye(groups)[given]])
    of_outcome, of_choice = _inverse(with_treatment), _inverse(design)
    outcome = target.observed - target.observed.mean()
    slopes = of_outcome @ (outcome @ with_treatment)
    unexplained = float(np.sum((outcome - with_treatment @ slopes) ** 2))
    noise = unexplained / max(len(design) - len(slopes), 1)

    logs = np.log(np.maximum(target.propensity, least_propensity(groups)))
    pulls, departure = of_choice @ design.T @ (logs - logs.mean(axis=0)), plan.moves.sum(axis=1)
    arrival, found = plan.arrival(given, target.worth), []

    def odds_against(logs: Floats) -> Floats:
        return 1 / of_given(softmax(logs, axis=1), given) - 1

    for name in sorted(set(sources) - {CURRENT}):
        own = np.flatnonzero(sources == name)
        explained = max(0, slopes[own] @ np.linalg.solve(of_outcome[np.ix_(own, own)], slopes[own]) - len(own) * noise)
        unique = design @ of_choice[:, own] @ np.linalg.inv(of_choice[np.ix_(own, own)])
        shift = arrival * (1 - odds_against(logs - unique @ pulls[own]) / odds_against(logs))
        c_y = float(explained / (explained + unexplained or 1))
        c_t = min(float(shift @ shift / (np.sum((arrival - departure) ** 2) or inf)), 0.99)
        found.append(Feature(strength_to_erase(sqrt(c_y * c_t / (1 - c_t)), 1), c_y, c_t, str(name)))
    return best if found and (best := max(found)).strength > 1e-6 else None


def _design(values: Floats, sources: np.ndarray, outcome: Floats) -> tuple[Floats, np.ndarray]:
    """Centred columns, with the feature that each comes from."""
    kept = np.argsort(-np.abs((outcome - outcome.mean()) @ values), kind="stable")[:MAX_DIMENSIONS]
    measured = [place for place in kept if len(np.unique(values[:, place])) > 3]
    design = np.column_stack([values[:, kept], values[:, measured] ** 2])
    return design - design.mean(axis=0), np.append(sources[kept], sources[measured])


def _inverse(design: Floats) -> np.ndarray:
    """Of the Gram matrix, with a slight ridge because a category's indicators add up to one."""
    return np.linalg.inv(design.T @ design + 1e-6 * len(design) * np.eye(design.shape[1]))
