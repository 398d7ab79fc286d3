"""Which treatments a policy relies on. The checks of balance and of loss look at each of them apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rxspark.evaluation.aipw.intervals import Estimate
from rxspark.evaluation.aipw.scores import PolicyData, score
from rxspark.evaluation.statistic import Mean, Statistic, Sums
from rxspark.method.arrays import Flags

# The policy relies on a treatment that gets this share of its departures, or gives this share of a clear gain.
USED, DECISIVE = 0.1, 1 / 3

# Sets of treatments by name, each as a mask over all treatments.
TreatmentSets = Mapping[str, Flags]


@dataclass(frozen=True)
class ReliedOn(Statistic[PolicyData, TreatmentSets]):
    """Each such treatment alone, and the others together if the policy relies on them so. `estimate` is its gain."""

    treatments: Sequence[str]
    sign: int
    estimate: Estimate

    def partial(self, clusters: PolicyData) -> Sums:
        shift, endpoint, masks = clusters.shift, clusters.endpoint, np.eye(len(self.treatments), dtype=bool)
        influence = np.column_stack([score(shift.only(mask), endpoint).influence for mask in masks])
        return Sums(moves=shift.moves.sum(axis=0), gains=Mean.from_values(-self.sign * influence[endpoint.counted]))

    def finish(self, sums: Sums) -> TreatmentSets:
        moves, groups = sums.moves, len(self.treatments)

        def matters(mask: Flags) -> bool:
            if not moves[mask].any() or moves[mask].sum() >= USED * moves.sum():
                return bool(moves[mask].any())
            return bool(self.estimate.gain_low > 0 and sums.gains.value[mask].sum() >= DECISIVE * self.estimate.gain)

        each = zip(self.treatments, np.eye(groups, dtype=bool), strict=True)
        alone = {name: mask for name, mask in each if matters(mask)}
        rest = ~np.any([np.zeros(groups, bool), *alone.values()], axis=0)
        return alone | ({"(the others)": rest} if matters(rest) else {})
