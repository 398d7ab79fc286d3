"""Everything that a fit learns, apart from the reference visits. Plain data, small enough to broadcast."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Flags, Floats
from rxspark.method.encoding import Encoder
from rxspark.method.labels import label_key
from rxspark.method.policy import Forecast
from rxspark.method.pooled.shared import Shared
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.method.support import Support
from rxspark.method.tuning import NeighborLine


@dataclass(frozen=True)
class Group:
    """One treatment's model: RLAD at `penalty` (r) on `visits` (N) visits, and K-NN with `neighbors` (K).

    `noise` is the standard deviation of RLAD's residuals.
    """

    treatment: str
    visits: int
    penalty: float
    neighbors: int
    fit: LinearFit
    spread: Spread
    validation_error: float | None
    noise: float


@dataclass(frozen=True)
class Parameters:
    """`too_small` gives the visits of each treatment that had too few for a model.

    With a `shared` model the groups predict its residuals, of which `knn_share` is added. `unmodelled` is the share
    of the training visits whose current treatment has no model.
    """

    encoder: Encoder
    groups: tuple[Group, ...]
    too_small: dict[str, int]
    neighbor_line: NeighborLine | None
    xi: float
    subsample_fraction: float
    shared: Shared | None = None
    knn_share: float = 1.0
    support: Support | None = None
    unmodelled: float = 0.0

    @property
    def treatments(self) -> list[str]:
        return [group.treatment for group in self.groups]

    @property
    def digest(self) -> str:
        """Tells this fit from another that was stored under the same id."""
        values = [[group.visits, group.neighbors, *group.fit.coef, *group.spread.mean] for group in self.groups]
        return hashlib.sha256(np.array(values, dtype="<f8").tobytes()).hexdigest()[:16]

    def forecast(self, features: Floats, neighbor_means: Floats) -> Forecast:
        """Complete K-NN's means to a forecast."""
        mean, std = map(np.column_stack, zip(*(group.spread.at(features) for group in self.groups), strict=True))
        sampling = np.array([group.noise**2 / group.neighbors for group in self.groups])
        own = own_forecast(neighbor_means, mean, std, sampling, self.subsample_fraction)
        return with_shared(own, self.shared, self.knn_share, features)

    def similarity_weights(self, group: int) -> Floats:
        """The β by which to show a treatment's similar visits: K-NN's own or, where K-NN counts for nothing
        and its weights are noise, the shared model's linear part for that treatment."""
        if not self.shared or self.knn_share:
            return self.groups[group].fit.coef
        weights, interactions = np.array(self.shared.coef), self.shared.interactions
        for term, slope in zip(interactions.terms, interactions.slopes[group], strict=True):
            if [factor.shape for factor in term] == ["line"]:
                weights[term[0].feature] += slope
        return weights

    def heaviest_weights(self, count: int) -> list[tuple[str, float]]:
        """The features with the largest coefficients, averaged over the groups by their visits."""
        sizes = [group.visits for group in self.groups]
        mean = np.average([group.fit.coef for group in self.groups], axis=0, weights=sizes)
        if self.shared:
            mean = self.shared.coef + self.knn_share * mean
        dimensions = self.encoder.dimensions
        return [(dimensions[j].name, float(mean[j])) for j in np.argsort(-np.abs(mean))[:count]]


def own_forecast(predicted: Floats, mean: Floats, std: Floats, sampling: Floats, fraction: float) -> Forecast:
    """The groups' forecast. Its error is that of a mean of K outcomes, whose variance is `sampling`, and that
    of the weights, for which refits on a share f of the rows understate the variance by (1 − f)/f."""
    return Forecast(predicted, mean, std, np.sqrt(sampling + std**2 * fraction / (1 - fraction)))


def with_shared(own: Forecast, shared: Shared | None, share: float, features: Floats) -> Forecast:
    """The pooled predictor: the shared model, and a share of the groups' forecast of its residuals."""
    if shared is None:
        return own
    base, variance = shared.predict(features)
    std, error = (np.sqrt(variance + (share * spread) ** 2) for spread in (own.std, own.error))
    return Forecast(base + share * own.predicted, base + share * own.mean, std, error)


def recommendable(treatments: Iterable[str], never: Iterable[str]) -> Flags:
    barred = {label_key(label) for label in never}
    return np.array([label_key(treatment) not in barred for treatment in treatments], dtype=bool)
