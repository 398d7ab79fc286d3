"""The check of loss to follow-up: whether outcomes go missing more often on one treatment, among similar patients.

Being lost is scored as an endpoint, by AIPW. The check is our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from rxspark.errors import quoted
from rxspark.evaluation.aipw.intervals import AipwInterval
from rxspark.evaluation.aipw.scores import PolicyData, PolicyShift, score
from rxspark.evaluation.diagnostics.checks import PASSED, Check, main_treatments, severity
from rxspark.evaluation.diagnostics.reliance import DECISIVE, USED, TreatmentSets
from rxspark.evaluation.statistic import Mean, Statistic, Sums
from rxspark.method.arrays import Flags, Floats
from rxspark.method.moves.attrition import LOSS_RISK, MAX_EXCESS_LOSS

NOBODY_LOST = Check("loss", PASSED, "No patient was lost to follow-up.", 0.0, MAX_EXCESS_LOSS)
NOBODY_MOVED = Check("loss", PASSED, "The policy changes no treatment, so no loss can mislead.", 0.0, MAX_EXCESS_LOSS)


@dataclass(frozen=True)
class Moves:
    """A policy's moves to some treatments, from one `comparator` or from any, where there is overlap."""

    to: Flags
    comparator: int | None = None

    def shift(self, visits: PolicyData) -> PolicyShift:
        endpoint = visits.endpoint
        shift = visits.shift.only(self.to & ~endpoint.clipped)
        if self.comparator is None:
            return shift
        probabilities = shift.move_probabilities(endpoint.propensity)
        probabilities[:, self.comparator] = 0
        moves = probabilities * (endpoint.treatment == self.comparator)[:, None]
        return PolicyShift(moves, probabilities * endpoint.propensity[:, [self.comparator]], shift.unseen)


@dataclass(frozen=True)
class MainMoves(Statistic[PolicyData, list[Moves]]):
    """The first pass: the moves to each of the `relied_on`, and then those from each main comparator.

    More loss on one comparator can hide less on another.
    """

    relied_on: TreatmentSets

    def partial(self, clusters: PolicyData) -> Sums:
        amounts = [_by_comparator(Moves(mask).shift(clusters), clusters) for mask in self.relied_on.values()]
        return Sums(amounts=amounts, total=clusters.shift.moves.sum())

    def finish(self, sums: Sums) -> list[Moves]:
        moves = []
        for mask, amounts in zip(self.relied_on.values(), sums.amounts, strict=True):
            main = (amounts > 0) & (amounts >= min(USED * sums.total, DECISIVE * amounts.sum()))
            comparators = np.flatnonzero(main).tolist() if np.count_nonzero(amounts) > 1 else []
            moves += [Moves(mask, comparator) for comparator in (None, *comparators)]
        return moves


@dataclass(frozen=True)
class DifferentialLoss(Statistic[PolicyData, Check]):
    """Among the patients who make each of the `moves`: the loss on the new treatment, against that on what they had."""

    treatments: Sequence[str]
    moves: Sequence[Moves]

    def partial(self, clusters: PolicyData) -> Sums:
        def part(shift: PolicyShift) -> Sums:
            scores = score(shift, clusters.endpoint)
            return Sums(
                excess=AipwInterval(-1).partial(scores),
                moved=Mean.from_values(scores.departure[scores.counted]),
                sides=[shift.moves.sum(axis=0), _by_comparator(shift, clusters)],
            )

        return Sums(parts=[part(moves.shift(clusters)) for moves in self.moves])

    def finish(self, sums: Sums) -> Check:
        checks = [self._check(part) for part in sums.parts if part.moved.value]
        return max(checks, key=lambda check: severity(check.value, check.limit), default=NOBODY_MOVED)

    def _check(self, part: Sums) -> Check:
        excess, moved = AipwInterval(-1).finish(part.excess), part.moved.value
        value, limit = excess.gain / moved, MAX_EXCESS_LOSS - ndtri(LOSS_RISK / len(self.moves)) * excess.error / moved
        sides = [main_treatments(self.treatments, amounts) for amounts in part.sides]
        more, fewer = sides if value > 0 else sides[::-1]
        passed = "Outcomes are not clearly missing more often on one treatment than on another, among similar patients."
        failed = (
            f"The loss of outcomes on {quoted(more, 3)} is {100 * abs(value):.0f} percentage points higher than among "
            f"similar patients on {quoted(fewer, 3)}. Those who left may have fared worse, and no weighting can tell. "
            "Find their outcomes, or count leaving as a bad outcome. If these visits are only too recent, say so with "
            "columns.visit_date or columns.no_outcome_reason."
        )
        return Check.from_limit("loss", abs(value), limit, more[0], passed, failed)


def _by_comparator(shift: PolicyShift, visits: PolicyData) -> Floats:
    return np.bincount(visits.endpoint.treatment, shift.moves.sum(axis=1), shift.moves.shape[1]).astype(float)
