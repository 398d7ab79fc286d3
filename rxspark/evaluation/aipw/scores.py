"""Doubly robust scores: what each visit says about a policy, for the outcome or for anything else measured later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints

Arrays = TypeVar("Arrays", bound="ByVisit")

# Smaller chances of having an outcome are raised to this.
MIN_FOLLOWED = 0.05


def least_propensity(treatments: int) -> float:
    """Smaller propensities are raised to this."""
    return min(0.01, 0.04 / treatments)


def of_given(values: np.ndarray, given: Ints) -> np.ndarray:
    """Each visit's entry for the treatment that it was given."""
    return values[np.arange(len(given)), given]


class ByVisit:
    """A dataclass whose fields all have one row per visit."""

    def __getitem__(self: Arrays, rows: Any) -> Arrays:
        return type(self)(*(values[rows] for values in vars(self).values()))

    @classmethod
    def joined(cls: type[Arrays], parts: Sequence[Arrays]) -> Arrays:
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))


@dataclass(frozen=True)
class PolicyShift(ByVisit):
    """How a policy departs from practice, with a column per treatment.

    `moves` is the probability that it replaces the treatment given by each other one. `inflow` is the same averaged
    over what such a patient might have been given. `unseen` is the probability of a treatment that the data lacks.
    """

    moves: Floats
    inflow: Floats
    unseen: Floats

    @classmethod
    def from_probabilities(
        cls, probabilities: Floats, given: Ints, propensity: Floats, unseen: Floats | float = 0.0
    ) -> "PolicyShift":
        """For a policy that does not depend on the treatment given. What a row leaves over stays with the clinician."""
        others = np.arange(probabilities.shape[1]) != given[:, None]
        return cls(probabilities * others, probabilities * (1 - propensity), unseen + np.zeros(len(given)))

    @classmethod
    def modifying(cls, probabilities_if: Callable[[int], Floats], given: Ints, propensity: Floats) -> "PolicyShift":
        """For a policy that starts from the treatment given, as when that stands in for the current one."""
        moves, inflow = np.zeros((2, *propensity.shape))
        for start in range(groups := propensity.shape[1]):
            away = probabilities_if(start) * (np.arange(groups) != start)
            inflow += propensity[:, [start]] * away
            moves[given == start] = away[given == start]
        return cls(moves, inflow, np.zeros(len(given)))

    def chances(self, propensity: Floats) -> Floats:
        """The probability of moving to each treatment, for such a patient who was given another."""
        return np.minimum(self.inflow / np.maximum(1 - propensity, 1e-9), 1)

    def arrival(self, given: Ints, worth: Floats) -> Floats:
        """The weight that each visit gets for standing in for those who are moved to its treatment."""
        return of_given(self.inflow, given) * of_given(worth, given)

    def only(self, kept: Flags) -> "PolicyShift":
        """The part that goes to some treatments, marked for all visits or for each."""
        return PolicyShift(self.moves * kept, self.inflow * kept, np.zeros(len(self.unseen)))


@dataclass(frozen=True)
class Endpoint(ByVisit):
    """Something measured after the treatment, which is NaN in `observed` where it is not known.

    For each treatment there is its `expected` value, the chance that it is `known`, the `propensity` of the
    treatment, and a `tilt` of the weights. Only the visits that are `counted` take part. `spread` is in proportion to
    each visit's variance.
    """

    given: Ints
    observed: Floats
    expected: Floats
    known: Floats
    propensity: Floats
    tilt: Floats
    counted: Flags
    spread: Floats

    @property
    def residual(self) -> Floats:
        return self.observed - of_given(self.expected, self.given)

    @property
    def stands_for(self) -> Floats:
        """How many visits each one represents, so as to make up for those whose value is not known."""
        return ~np.isnan(self.observed) / np.maximum(of_given(self.known, self.given), MIN_FOLLOWED)

    @property
    def completed(self) -> Floats:
        """Values whose mean is what it would be if all were known."""
        filled = of_given(self.expected, self.given) + self.stands_for * np.nan_to_num(self.residual)
        return np.where(self.counted, filled, np.nan)

    @property
    def worth(self) -> Floats:
        """The weight that a visit gets for each unit of inflow to its treatment."""
        return self.tilt / np.maximum(self.propensity, least_propensity(self.propensity.shape[1]))

    @property
    def clipped(self) -> Flags:
        """The moves on which the records are all but silent, because nobody makes them or nobody is followed up."""
        unfollowed = self.known < MIN_FOLLOWED
        unlikely = self.propensity < least_propensity(self.propensity.shape[1])
        return unlikely | unfollowed | of_given(unfollowed, self.given)[:, None]


@dataclass(frozen=True)
class AipwScores(ByVisit):
    """A visit's value under a policy, less its value in practice, is `modelled` + `multiplier` × `residual`.

    `modelled` is NaN for a visit that is not counted, and `residual` for one whose value is not known. `weight` is
    the visit's in the policy's own mean. `leverage` is the square of the multiplier that the propensities lead one to
    expect. `departure` is the probability that the policy departs from the treatment given, and `clipped` the part of
    that on which the records are silent.
    """

    modelled: Floats
    multiplier: Floats
    residual: Floats
    spread: Floats
    leverage: Floats
    weight: Floats
    clipped: Floats
    departure: Floats

    @property
    def difference(self) -> Floats:
        return self.modelled + self.multiplier * np.nan_to_num(self.residual)

    @property
    def counted(self) -> Flags:
        return ~np.isnan(self.modelled)

    def __sub__(self, other: "AipwScores") -> "AipwScores":
        """One policy against another, on the same visits. Its leverage is the least that it can be."""
        return replace(
            self,
            modelled=self.modelled - other.modelled,
            multiplier=self.multiplier - other.multiplier,
            leverage=(np.sqrt(self.leverage) - np.sqrt(other.leverage)) ** 2,
        )


def score(plan: PolicyShift, target: Endpoint) -> AipwScores:
    """The model's answer, corrected by the residuals of the visits that got what the policy moves others to."""
    given, worth, stands_for, clipped = target.given, target.worth, target.stands_for, target.clipped
    departure = plan.moves.sum(axis=1)
    modelled = (plan.moves * target.expected).sum(axis=1) - departure * of_given(target.expected, given)
    multiplier = (plan.arrival(given, worth) - departure) * stands_for
    return AipwScores(
        modelled=np.where(target.counted, modelled, np.nan),
        multiplier=multiplier,
        residual=target.residual,
        spread=target.spread,
        leverage=(~clipped * plan.inflow**2 * worth).sum(axis=1),
        weight=multiplier + stands_for,
        clipped=(plan.moves * clipped).sum(axis=1) + plan.unseen,
        departure=departure + plan.unseen,
    )
