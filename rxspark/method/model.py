"""Everything that a fit learns, apart from the reference visits. Plain data, small enough to broadcast."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Flags, Floats
from rxspark.method.encoding import Encoder
from rxspark.method.labels import label_key
from rxspark.method.policy import Forecast
from rxspark.method.rlad import LinearFit
from rxspark.method.subsampling import Spread
from rxspark.method.tuning import NeighborLine


@dataclass(frozen=True)
class Group:
    """One treatment's model: RLAD at `penalty` (r) on `visits` (N) visits, and K-NN with `neighbors` (K)."""

    treatment: str
    visits: int
    penalty: float
    neighbors: int
    fit: LinearFit
    spread: Spread
    validation_error: float | None


@dataclass(frozen=True)
class Parameters:
    """`too_small` gives the visits of each treatment that had too few for a model."""

    encoder: Encoder
    groups: tuple[Group, ...]
    too_small: dict[str, int]
    neighbor_line: NeighborLine | None
    xi: float

    @property
    def treatments(self) -> list[str]:
        return [group.treatment for group in self.groups]

    @property
    def digest(self) -> str:
        """Tells this fit from another that was stored under the same id."""
        values = [[group.visits, group.neighbors, *group.fit.coef, *group.spread.mean] for group in self.groups]
        return hashlib.sha256(np.array(values, dtype="<f8").tobytes()).hexdigest()[:16]

    def forecast(self, features: Floats, predicted: Floats) -> Forecast:
        """Put Algorithm 1's μ and C beside K-NN's predictions."""
        means, stds = zip(*(group.spread.at(features) for group in self.groups), strict=True)
        return Forecast(predicted, np.column_stack(means), np.column_stack(stds))

    def heaviest_weights(self, count: int) -> list[tuple[str, float]]:
        """The features with the largest coefficients, averaged over the groups by their visits."""
        sizes = [group.visits for group in self.groups]
        mean = np.average([group.fit.coef for group in self.groups], axis=0, weights=sizes)
        dimensions = self.encoder.dimensions
        return [(dimensions[j].name, float(mean[j])) for j in np.argsort(-np.abs(mean))[:count]]


def recommendable(treatments: Iterable[str], never: Iterable[str]) -> Flags:
    barred = {label_key(label) for label in never}
    return np.array([label_key(treatment) not in barred for treatment in treatments], dtype=bool)
