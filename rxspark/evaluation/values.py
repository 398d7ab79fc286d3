"""A policy's doubly robust value, and its interval."""

from collections.abc import Callable
from dataclasses import dataclass
from math import nan, sqrt

import numpy as np
from scipy.special import stdtrit

from rxspark.evaluation.nuisance import Nuisance
from rxspark.evaluation.sample import Sample
from rxspark.method.arrays import Flags, Floats, Ints

# No estimate is given beyond these limits.
LEAST_PATIENTS = 50
LEAST_EFFECTIVE_VISITS = 30
MOST_CLIPPED = 0.1


def least_propensity(treatments: int) -> float:
    """Smaller propensities are raised to this."""
    return min(0.01, 0.04 / treatments)


@dataclass(frozen=True)
class Scores:
    """For each visit: its doubly robust outcome under a policy less its observed one, the weight on its
    residual, the probability that the policy departs from the treatment given, and the part of that which
    goes to treatments next to never given to such a patient."""

    difference: Floats
    weight: Floats
    clipped: Floats
    departure: Floats

    def __getitem__(self, rows: Flags | Ints) -> "Scores":
        return Scores(self.difference[rows], self.weight[rows], self.clipped[rows], self.departure[rows])

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in cls.__dataclass_fields__))


def score(probabilities: Floats, sample: Sample, nuisance: Nuisance, unseen: Floats | float = 0.0) -> Scores:
    """Scores for a policy that does not depend on the treatment given.

    Probability that a row leaves over stays with the clinician. `unseen` is the part of it that stands for
    a treatment of which the data knows nothing.
    """
    floor, given = least_propensity(probabilities.shape[1]), (np.arange(len(sample)), sample.given)
    rest = 1 - probabilities.sum(axis=1)
    weight = probabilities[given] / np.maximum(nuisance.propensity[given], floor) + rest
    return _scores(probabilities, weight, sample, nuisance, unseen)


def score_modification(probabilities_if: Callable[[int], Floats], sample: Sample, nuisance: Nuisance) -> Scores:
    """Scores for a policy that starts from the treatment given, as when that stands in for the current one.

    A visit's weight is then the chance that the policy arrives at its treatment from any start, over the
    chance of being given it. Keeping the treatment needs no model, and has weight 1.
    """
    groups, rows = nuisance.propensity.shape[1], np.arange(len(sample))
    floor, moves, weight = least_propensity(groups), np.zeros((len(sample), groups)), np.zeros(len(sample))
    for start in range(groups):
        away = probabilities_if(start) * (np.arange(groups) != start)
        weight += nuisance.propensity[:, start] * away[rows, sample.given]
        moves[sample.given == start] = away[sample.given == start]
    weight = weight / np.maximum(nuisance.propensity[rows, sample.given], floor) + 1 - moves.sum(axis=1)
    return _scores(moves, weight, sample, nuisance)


def _scores(
    probabilities: Floats, weight: Floats, sample: Sample, nuisance: Nuisance, unseen: Floats | float = 0.0
) -> Scores:
    away = probabilities * (np.arange(probabilities.shape[1]) != sample.given[:, None])
    clipped = (away * (nuisance.propensity < least_propensity(away.shape[1]))).sum(axis=1) + unseen
    expected = nuisance.outcome[np.arange(len(sample)), sample.given]
    modelled = (probabilities * (nuisance.outcome - expected[:, None])).sum(axis=1)
    return Scores(modelled + (weight - 1) * (sample.outcome - expected), weight, clipped, away.sum(axis=1) + unseen)


@dataclass(frozen=True)
class Estimate:
    """A gain with its 95% interval, or NaN and a `note` on why the data cannot give one."""

    gain: float = nan
    gain_low: float = nan
    gain_high: float = nan
    effective_sample_size: float = nan
    clipped_share: float = nan
    note: str | None = None


def interval(gains: Floats, patients: Ints, inflation: float = 1.0) -> tuple[float, float, float]:
    """The mean and its 95% limits. All of a patient's scores, from every repetition, are one cluster."""
    mean = float(gains.mean())
    totals = np.bincount(np.unique(patients, return_inverse=True)[1], gains - mean)
    if len(totals) < 2:
        return mean, nan, nan
    error = sqrt(inflation * (totals @ totals) * len(totals) / (len(totals) - 1)) / len(gains)
    margin = float(stdtrit(len(totals) - 1, 0.975)) * error
    return mean, mean - margin, mean + margin


def estimate(scores: Scores, patients: Ints, sign: int, inflation: float = 1.0, uses: float = 1.0) -> Estimate:
    """The gain over the standard of care. `uses` is how often a visit appears among the scores."""
    if len(np.unique(patients)) < LEAST_PATIENTS:
        return Estimate(note=f"fewer than {LEAST_PATIENTS} test patients")
    effective = float(scores.weight.sum() ** 2 / (scores.weight @ scores.weight or 1)) / uses
    # A share of the departures, since all of the gain comes from those.
    clipped = float(scores.clipped.sum() / (scores.departure.sum() or 1))
    if clipped > MOST_CLIPPED:
        note = f"no overlap: {clipped:.0%} of its changes are to treatments that such patients hardly ever get"
    elif effective < LEAST_EFFECTIVE_VISITS:
        note = f"the evidence is worth fewer than {LEAST_EFFECTIVE_VISITS} visits"
    else:
        return Estimate(*interval(0.0 - sign * scores.difference, patients, inflation), effective, clipped)
    return Estimate(effective_sample_size=effective, clipped_share=clipped, note=note)
