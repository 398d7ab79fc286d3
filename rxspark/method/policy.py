"""From predicted outcomes to a prescription: the softmax policy, Theorem 2.2's threshold, and the freeze.

Arrays have one row per visit and one column per treatment. `Policy` takes and gives outcomes in the user's
sign, and is the one place where "higher is better" is turned round. The functions assume lower is better.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.special import ndtri, softmax

from rxspark.method.arrays import Flags, Floats, Ints

# ξ is searched over these multiples of 1 / (the typical prediction error).
XI_STEPS = 2.0 ** np.arange(-1, 8)


class Reason(str, Enum):
    """Why a visit got its prescription. Where several hold, the first is given."""

    CURRENT_FORBIDDEN = "current_forbidden"
    FAR_FROM_TRAINING = "far_from_training"
    NOTHING_ALLOWED = "nothing_allowed"
    NO_CURRENT_OUTCOME = "no_current_outcome"
    AT_TARGET = "at_target"
    CURRENT_HAS_NO_MODEL = "current_has_no_model"
    NO_CLEAR_GAIN = "no_clear_gain"
    BELOW_THRESHOLD = "below_threshold"
    POLICY_SWITCH = "policy_switch"
    POLICY_KEEPS_CURRENT = "policy_keeps_current"


MEANINGS = {
    Reason.CURRENT_FORBIDDEN: "review: a rule forbids the current treatment",
    Reason.FAR_FROM_TRAINING: "review: the visit is unlike any training visit",
    Reason.NOTHING_ALLOWED: "review: no treatment may be recommended",
    Reason.NO_CURRENT_OUTCOME: "there is no current outcome to compare with",
    Reason.AT_TARGET: "the patient is at the target already",
    Reason.CURRENT_HAS_NO_MODEL: "review: the current treatment has no prediction to compare with",
    Reason.NO_CLEAR_GAIN: "no treatment gains enough over the current one",
    Reason.BELOW_THRESHOLD: "the expected improvement does not reach the threshold",
    Reason.POLICY_SWITCH: "the policy chose another treatment",
    Reason.POLICY_KEEPS_CURRENT: "the policy chose the current treatment",
}
FOR_REVIEW = Reason.CURRENT_FORBIDDEN, Reason.FAR_FROM_TRAINING, Reason.NOTHING_ALLOWED, Reason.CURRENT_HAS_NO_MODEL
# Choices that are not a column: to stay on a treatment without a model, and to recommend nothing.
NO_MODEL, NOTHING = -1, -2


@dataclass(frozen=True)
class Forecast:
    """For each visit and treatment: the prediction ŷ, Algorithm 1's μ and C, and ŷ's standard error."""

    predicted: Floats
    mean: Floats
    std: Floats
    error: Floats


@dataclass(frozen=True)
class Situation:
    """What is known of each visit.

    `current` is the column of the current treatment, or NO_MODEL. `current_outcome` is None if the cohort
    has none. `allowed` marks what may be recommended, and `draw` is uniform on [0, 1). `must_stop` marks a
    forbidden current treatment, and `far` a visit unlike any in training.
    """

    current: Ints
    current_outcome: Floats | None
    allowed: Flags
    draw: Floats
    must_stop: Flags | bool = False
    far: Flags | bool = False


@dataclass(frozen=True)
class Decision:
    """`choice` is a column, NO_MODEL or NOTHING. Those two take up what a row of `probabilities` leaves.

    `gain` is each treatment's predicted gain over the current one, and `required_gain` what a switch needs.
    """

    choice: Ints
    probabilities: Floats
    expected_outcome: Floats
    threshold: Floats
    activated: Flags
    reason: np.ndarray
    needs_review: Flags
    gain: Floats
    required_gain: Floats


@dataclass(frozen=True)
class Policy:
    """The paper's policy, with its ξ and ε̄, and the guards that can be put on it.

    `confident` replaces the threshold by a test of each treatment against the current one. `costs` has one
    entry per treatment, in outcome units.
    """

    randomized: bool
    xi: float
    epsilon: float = 0.1
    higher_is_better: bool = False
    confident: bool = False
    min_gain: float = 0.0
    target: float | None = None
    costs: Floats | float = 0.0

    @property
    def sign(self) -> int:
        return -1 if self.higher_is_better else 1

    def burden(self, predicted: Floats) -> Floats:
        """What the policy minimises. Going past the target earns nothing."""
        outcome = self.sign * predicted
        return (outcome if self.target is None else np.maximum(outcome, self.sign * self.target)) + self.costs

    def preferences(self, predicted: Floats, allowed: Flags, current: Ints) -> Floats:
        """Each treatment's probability before the freeze. All are zero where nothing is allowed."""
        some = allowed.any(axis=1, keepdims=True)
        burden = np.where(allowed, self.burden(predicted), np.where(some, np.inf, 0))
        return some * (softmax(-self.xi * burden, axis=1) if self.randomized else _best(burden, current))

    def decide(self, forecast: Forecast, situation: Situation) -> Decision:
        """Follow the preferences where a change is warranted, and keep the current treatment elsewhere."""
        current, count = situation.current, len(situation.current)
        must_stop, far = np.broadcast_to(situation.must_stop, count), np.broadcast_to(situation.far, count)
        stay = np.arange(situation.allowed.shape[1]) == current[:, None]
        allowed = situation.allowed & ~far[:, None] & ~(stay & must_stop[:, None])
        gain, required = self._gains(forecast, stay, allowed)
        compares = self.confident or self.min_gain > 0 or self.target is not None
        worthwhile = allowed & (gain > 0) & (gain >= required) if compares else allowed
        # Staying competes even where the treatment may not be started, or a patient could be moved to a worse one.
        may_stay = stay & ~np.isnan(forecast.predicted) & (not self.confident)
        eligible = np.where(must_stop[:, None], allowed, worthwhile | may_stay)

        preferences = self.preferences(forecast.predicted, eligible, current)
        expected = (preferences * np.where(eligible, forecast.predicted, 0)).sum(axis=1)
        expected[~eligible.any(axis=1)] = np.nan
        now = self.sign * (np.full(count, np.nan) if situation.current_outcome is None else situation.current_outcome)
        threshold = np.full(count, np.nan) if self.confident else self._threshold(now, forecast, allowed)

        holds = {
            Reason.CURRENT_FORBIDDEN: must_stop,
            Reason.FAR_FROM_TRAINING: far,
            Reason.NOTHING_ALLOWED: ~allowed.any(axis=1),
            Reason.NO_CURRENT_OUTCOME: np.isnan(now) & (situation.current_outcome is not None),
            Reason.AT_TARGET: now <= (-np.inf if self.target is None else self.sign * self.target),
            Reason.CURRENT_HAS_NO_MODEL: compares & np.isnan(gain).all(axis=1),
            Reason.NO_CLEAR_GAIN: ~worthwhile.any(axis=1),
            Reason.BELOW_THRESHOLD: self.sign * expected > now - threshold,
        }
        activated = np.where(must_stop, allowed.any(axis=1), ~np.any(list(holds.values()), axis=0))
        probabilities = np.where(activated[:, None], preferences, stay & ~must_stop[:, None])
        choice = np.where(must_stop, NOTHING, current)
        choice[activated] = draw_from(preferences[activated], situation.draw[activated])
        holds[Reason.POLICY_SWITCH] = choice != current
        reason = np.select(list(holds.values()), [why.value for why in holds], Reason.POLICY_KEEPS_CURRENT.value)
        review = np.isin(reason, [why.value for why in FOR_REVIEW])
        return Decision(choice, probabilities, expected, threshold, activated, reason, review, gain, required)

    def _gains(self, forecast: Forecast, stay: Flags, allowed: Flags) -> tuple[Floats, Floats]:
        def of_current(values: Floats) -> Floats:
            return np.where(stay.any(axis=1), np.where(stay, values, 0).sum(axis=1), np.nan)[:, None]

        burden, required = self.burden(forecast.predicted), np.full(stay.shape, self.min_gain)
        if self.confident:
            quantile = -ndtri(self.epsilon / np.maximum(allowed.sum(axis=1, keepdims=True), 1))
            required = np.maximum(required, quantile * np.hypot(forecast.error, of_current(forecast.error)))
        return of_current(burden) - burden, required

    def _threshold(self, now: Floats, forecast: Forecast, allowed: Flags) -> Floats:
        risk = self.epsilon / (np.maximum(allowed.sum(axis=1, keepdims=True), 1) if self.randomized else 1)
        threshold = switch_threshold(now, self.sign * forecast.mean, forecast.std, risk, allowed)
        return np.where(allowed.any(axis=1), threshold, np.nan)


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


def best_xi(grid: Floats, costs: Floats) -> float:
    """Where the held-out patients cannot tell two values apart, the larger keeps closer to the predictions."""
    return float(grid[np.flatnonzero(costs == costs.min())[-1]])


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
