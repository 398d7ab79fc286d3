"""From predicted outcomes to a prescription: the softmax policy, Theorem 2.2's threshold, and the freeze.

Arrays have one row per visit and one column per treatment. `Policy` takes and gives outcomes in the user's
sign, and is the one place where "higher is better" is turned round. The functions assume lower is better.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.special import softmax

from rxspark.method.arrays import Flags, Floats, Ints

# ξ is searched over these multiples of 1 / (the typical prediction error).
XI_STEPS = 2.0 ** np.arange(-1, 8)


class Reason(str, Enum):
    """Why a visit got its prescription."""

    POLICY_SWITCH = "policy_switch"
    POLICY_KEEPS_CURRENT = "policy_keeps_current"
    BELOW_THRESHOLD = "below_threshold"
    NO_CURRENT_OUTCOME = "no_current_outcome"


@dataclass(frozen=True)
class Forecast:
    """For each visit and treatment: K-NN's prediction ŷ, and Algorithm 1's μ and C."""

    predicted: Floats
    mean: Floats
    std: Floats


@dataclass(frozen=True)
class Situation:
    """What is known of each visit.

    `current` is the column of the current treatment, or −1 for one without a model. `current_outcome` is
    None if the cohort has none. `allowed` marks what may be recommended, and `draw` is uniform on [0, 1).
    """

    current: Ints
    current_outcome: Floats | None
    allowed: Flags
    draw: Floats


@dataclass(frozen=True)
class Decision:
    """`choice` is a column, or −1 to stay on a treatment without a model, which takes up the probability
    that a row of `probabilities` leaves."""

    choice: Ints
    probabilities: Floats
    expected_outcome: Floats
    threshold: Floats
    activated: Flags
    reason: np.ndarray


@dataclass(frozen=True)
class Policy:
    """The paper's policy, with its ξ and ε̄."""

    randomized: bool
    xi: float
    epsilon: float = 0.1
    higher_is_better: bool = False

    @property
    def sign(self) -> int:
        return -1 if self.higher_is_better else 1

    def preferences(self, predicted: Floats, allowed: Flags, current: Ints) -> Floats:
        """Each treatment's probability before the freeze."""
        cost = np.where(allowed, self.sign * predicted, np.inf)
        return softmax(-self.xi * cost, axis=1) if self.randomized else _best(cost, current)

    def decide(self, forecast: Forecast, situation: Situation) -> Decision:
        """Follow the preferences where they clear the threshold, and keep the current treatment elsewhere."""
        current, allowed = situation.current, situation.allowed
        preferences = self.preferences(forecast.predicted, allowed, current)
        expected = (preferences * np.where(allowed, forecast.predicted, 0)).sum(axis=1)
        if situation.current_outcome is None:
            threshold, activated = np.full(len(current), np.nan), np.ones(len(current), dtype=bool)
        else:
            now = self.sign * situation.current_outcome
            risk = self.epsilon / allowed.sum(axis=1, keepdims=True) if self.randomized else self.epsilon
            threshold = switch_threshold(now, self.sign * forecast.mean, forecast.std, risk, allowed)
            activated = self.sign * expected <= now - threshold

        stay = np.arange(allowed.shape[1]) == current[:, None]
        choice = np.where(activated, draw_from(preferences, situation.draw), current)
        reason = np.select(
            [choice != current, activated, np.isnan(threshold)],
            [Reason.POLICY_SWITCH.value, Reason.POLICY_KEEPS_CURRENT.value, Reason.NO_CURRENT_OUTCOME.value],
            Reason.BELOW_THRESHOLD.value,
        )
        probabilities = np.where(activated[:, None], preferences, stay)
        return Decision(choice, probabilities, expected, threshold, activated, reason)


def switch_threshold(now: Floats, mean: Floats, std: Floats, risk: Floats | float, allowed: Flags) -> Floats:
    """Theorem 2.2: T = max(0, minₘ(x_co − μₘ − Cₘ·sqrt(−2·log risk))), where risk is ε̄/M or ε̄."""
    margins = now[:, None] - mean - std * np.sqrt(-2 * np.log(risk))
    return np.maximum(0, np.where(allowed, margins, np.inf).min(axis=1))


def draw_from(probabilities: Floats, draw: Floats) -> Ints:
    """The column in whose share of [0, 1) each draw falls: never one with probability zero."""
    edges = probabilities.cumsum(axis=1)
    return (edges / edges[:, -1:] <= draw[:, None]).sum(axis=1)


def _best(cost: Floats, current: Ints) -> Floats:
    """All probability on the lowest cost. A tie goes to the current treatment, then to the first column."""
    tied = cost == cost.min(axis=1, keepdims=True)
    columns = np.arange(cost.shape[1])
    rank = tied * (1 + (columns == current[:, None]))
    return (columns == rank.argmax(axis=1)[:, None]).astype(float)


def xi_grid(typical_error: float) -> Floats:
    return XI_STEPS / (typical_error or 1.0)


def xi_costs(grid: Floats, predicted: Floats, imputed: Floats, higher_is_better: bool) -> Floats:
    """The summed imputed outcome of held-out visits under each ξ, signed so that lower is better."""
    known = ~np.isnan(predicted + imputed)
    rows = known.any(axis=1)
    costs = []
    for xi in grid:
        policy = Policy(True, xi, higher_is_better=higher_is_better)
        preferences = policy.preferences(predicted[rows], known[rows], np.full(rows.sum(), -1))
        costs.append(policy.sign * (preferences * np.nan_to_num(imputed[rows])).sum())
    return np.array(costs)


@dataclass(frozen=True)
class Bound:
    """Theorem 2.1 for each visit: `expected` is at most the sum of the other four terms."""

    expected: Floats
    comparator: Floats
    prediction_gap: Floats
    second_moments: Floats
    exploration: Floats

    @property
    def limit(self) -> Floats:
        return self.comparator + self.prediction_gap + self.second_moments + self.exploration


def outcome_bound(predicted: Floats, true: Floats, xi: float, comparator: Ints) -> Bound:
    """The terms of Theorem 2.1 against treatment k = `comparator`. Outcomes must not be negative."""
    probabilities = softmax(-xi * predicted, axis=1)
    k = np.arange(len(predicted)), comparator
    return Bound(
        expected=(probabilities * true).sum(axis=1),
        comparator=true[k],
        prediction_gap=predicted[k] - predicted.mean(axis=1),
        second_moments=xi * ((predicted**2).mean(axis=1) + (probabilities * true**2).sum(axis=1)),
        exploration=np.full(len(predicted), np.log(predicted.shape[1]) / xi),
    )
