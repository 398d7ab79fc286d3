"""From scores to a gain with its interval. All of a patient's scores, from every repetition, are one cluster."""

from dataclasses import dataclass, replace
from math import nan, sqrt

import numpy as np
from scipy.special import stdtrit

from rxspark.evaluation.aipw.scores import AipwScores, Endpoint, of_given
from rxspark.method.arrays import Floats, Ints

# No estimate is given beyond these limits.
MIN_PATIENTS = 50
MIN_EFFECTIVE_VISITS = 30
MAX_CLIPPED = 0.1
# The variance that the weights predict counts for this many degrees of freedom, against the variance that was seen.
PREDICTED_FREEDOM = 10
# Noise adds at most this share to a learned policy's variance. It would add 1 if the policy were linear in the
# outcomes, and 2/π if it followed only their sign.
NOISE_INFLATION = 0.75
# The splits' policies can agree by chance. Their agreement counts in full once they gain this many standard errors.
BEYOND_CHANCE = 5


@dataclass(frozen=True)
class Estimate:
    """A gain with its 95% interval and its standard `error`, or NaN and a `note` on why the data cannot give one."""

    gain: float = nan
    gain_low: float = nan
    gain_high: float = nan
    error: float = nan
    effective_sample_size: float = nan
    clipped_share: float = nan
    note: str | None = None


def clusters(patients: Ints) -> Ints:
    return np.unique(patients, return_inverse=True)[1]


def seen_variance(values: Floats, cluster: Ints) -> float:
    """The variance of a mean, from the spread of the patients' totals."""
    totals = np.bincount(cluster, values - values.mean())
    return float(totals @ totals * len(totals) / (len(totals) - 1) / len(values) ** 2) if len(totals) > 1 else nan


def plain_interval(gains: Floats, patients: Ints) -> Estimate:
    """For gains that carry no weights."""
    cluster = clusters(patients)
    return _with_limits(float(gains.mean()), seen_variance(gains, cluster), cluster)


def interval(scores: AipwScores, patients: Ints, sign: int, inflation: float = 1.0) -> Estimate:
    """The gain over practice, where a `sign` of 1 means that lower is better."""
    scores, cluster = scores[scores.counted], clusters(patients[scores.counted])
    return _with_limits(0.0 - sign * float(scores.difference.mean()), inflation * _variance(scores, cluster), cluster)


def estimate(scores: AipwScores, patients: Ints, sign: int, inflation: float = 1.0, uses: float = 1.0) -> Estimate:
    """`interval`, if the evidence allows one. `uses` is how often a visit appears among the scores."""
    if len(np.unique(patients[~np.isnan(scores.residual)])) < MIN_PATIENTS:
        return Estimate(note=f"fewer than {MIN_PATIENTS} test patients")
    counted = scores[scores.counted]
    effective = float(counted.weight.sum() ** 2 / (counted.weight @ counted.weight or 1)) / uses
    # A share of the departures, since all of the gain comes from those.
    clipped = float(counted.clipped.sum() / (counted.departure.sum() or 1))
    if clipped > MAX_CLIPPED:
        found = Estimate(
            note=f"no overlap: {clipped:.0%} of its changes are to treatments that such patients hardly ever get"
        )
    elif effective < MIN_EFFECTIVE_VISITS:
        found = Estimate(note=f"the evidence is worth fewer than {MIN_EFFECTIVE_VISITS} visits")
    else:
        found = interval(scores, patients, sign, inflation)
    return replace(found, effective_sample_size=effective, clipped_share=clipped)


def _with_limits(gain: float, variance: float, cluster: Ints) -> Estimate:
    margin = float(stdtrit(cluster.max(), 0.975)) * sqrt(variance)
    return Estimate(gain, gain - margin, gain + margin, sqrt(variance))


def _variance(scores: AipwScores, cluster: Ints) -> float:
    """A few heavy visits carry most of an estimate. If none of them had one of the rare extreme outcomes, the estimate
    is off and their spread is small, both at once. So the variance seen is blended with that which the weights and
    all the residuals predict. The fewer the heavy visits and the longer the tails, the more the latter counts."""
    seen, known = seen_variance(scores.difference, cluster), ~np.isnan(scores.residual)
    residual, count = np.nan_to_num(scores.residual), len(cluster)
    if not (noise := residual @ residual / max(known.sum(), 1)):
        return seen
    spread = scores.spread / scores.spread[known].mean()
    heavy = scores.multiplier * np.sqrt(spread)
    apart, together = np.bincount(cluster, heavy**2), np.bincount(cluster, heavy) ** 2
    shared = _correlation(residual[known], cluster[known])
    leverage = (1 - shared) * apart + shared * together
    predicted = noise * leverage.sum() / count**2 + seen_variance(scores.modelled, cluster)
    kurtosis = max(float((residual[known] ** 4).mean()) / noise**2, 3)
    freedom = 2 * leverage.sum() ** 2 / (leverage @ leverage or 1) / (kurtosis - 1)
    # If chance left the heavy visits out altogether, the estimate is the model's, and neither variance shows its error.
    absent = max(0.0, scores.leverage @ spread / 2 - apart.sum()) * noise / count**2
    return float((freedom * seen + PREDICTED_FREEDOM * predicted) / (freedom + PREDICTED_FREEDOM) + absent)


def _correlation(residual: Floats, cluster: Ints) -> float:
    """Between two residuals of one patient."""
    sizes, totals, squares = np.bincount(cluster), np.bincount(cluster, residual), residual @ residual
    pairs = sizes @ (sizes - 1)
    return float(np.clip((totals @ totals - squares) / pairs / (squares / len(residual)), 0, 1)) if pairs else 0.0


def evenness(target: Endpoint) -> float:
    """How far the visits that a predictor learns from are those that an estimate rests on.

    A predictor gives all of a treatment's visits the same say, and an estimate weighs them. This is 1 in a trial, and
    less where a few switchers carry the estimate.
    """
    known = ~np.isnan(target.observed)
    given, weights = target.given[known], (of_given(target.worth, target.given) * target.stands_for)[known]
    return float((np.bincount(given, weights) ** 2 / np.bincount(given).clip(1)).sum() / (weights @ weights))


def noise_inflation(difference: Floats, echo: Floats, unlearned: Floats, patients: Ints, coupling: float) -> float:
    """By how much a learned policy's variance exceeds that of a fixed one.

    Each patient is tested in one split and trained on in the others. Whatever part of the policy is noise therefore
    ties the splits' errors together. That part shows in how the scores' `difference` changes when another split's
    policy gives the `echo`, which is NaN where there is none. `unlearned` is the difference under a policy that learns
    nothing, and `coupling` is 1 if the tie is as close as it can be.
    """
    counted = ~np.isnan(difference)
    paired = counted & ~np.isnan(echo)
    own, pairs = clusters(patients[counted]), clusters(patients[paired])
    if not paired.any() or not (variance := seen_variance(difference[paired], pairs)) > 0:
        return 1.0
    unstable = seen_variance((difference - echo)[paired], pairs) / variance
    learned = (difference - unlearned)[counted]
    by_chance = seen_variance(learned, own) - (learned.mean() / BEYOND_CHANCE) ** 2
    noise = min(1.0, max(unstable, by_chance / seen_variance(difference[counted], own)))
    return 1 + NOISE_INFLATION * coupling * noise
