"""Everything that a fit learns, apart from the reference visits. Plain data, small enough to broadcast."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rxspark.intake.profiling.column_stats import ColumnStats
from rxspark.method import feature_importance
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.encoding import Encoder
from rxspark.method.knn.shortlists import Metric
from rxspark.method.links import OutcomeKind, possible, slope_at
from rxspark.method.moves.positivity import MoveSupport, stretch
from rxspark.method.moves.r_learner import MoveEffects
from rxspark.method.policy.switch_rule import Forecast
from rxspark.method.pooled.pooled_model import PooledModel
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.method.support import Support
from rxspark.method.tuning import NeighborLine

# The past visits that K-NN searches. `current` numbers the current treatment, or is −1. `outcome` is what the groups
# predict: the `observed` one, or under the pooled predictor what the shared model leaves of it.
REFERENCES = """
    group int, current int, visit_id string, patient_id string, features array<double>, observed double,
    outcome double"""
# Weights below this share of the outcome's noise are rounding errors.
VANISHED = 1e-5


@dataclass(frozen=True)
class ArmModel:
    """One treatment's model: a regression at `penalty` (r) on `visits` (N) visits, and K-NN with `neighbors` (K).

    `noise` is the standard deviation of its residuals. An evaluation's baselines put their own regression in
    its place, and with K = 0 it predicts by itself.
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
class FittedModel:
    """`too_small` gives the visits of each treatment that had too few for a model.

    With a `shared` model the groups predict its residuals, of which `knn_share` is added. `unmodelled` is the share
    of the training visits whose current treatment has no model. `column_stats` says what was usual in each column.

    A move's `effects` are estimated along the shared model's predictions. Where that is not the predictor, it is kept
    as the `guide`. A model of format 1 knows no `moves`.
    """

    encoder: Encoder
    groups: tuple[ArmModel, ...]
    too_small: dict[str, int]
    neighbor_line: NeighborLine | None
    xi: float
    subsample_fraction: float
    shared: PooledModel | None = None
    knn_share: float = 1.0
    support: Support | None = None
    unmodelled: float = 0.0
    column_stats: dict[str, ColumnStats] = field(default_factory=dict)
    kind: OutcomeKind = "continuous"
    moves: MoveSupport | None = None
    effects: MoveEffects | None = None
    guide: PooledModel | None = None

    @property
    def treatments(self) -> list[str]:
        return [group.treatment for group in self.groups]

    @property
    def digest(self) -> str:
        """Tells this fit from another that was stored under the same id."""
        values = [[group.visits, group.neighbors, *group.fit.coef, *group.spread.mean] for group in self.groups]
        return hashlib.sha256(np.array(values, dtype="<f8").tobytes()).hexdigest()[:16]

    @property
    def metrics(self) -> list[Metric]:
        """Each group's distance, and its K."""
        return [Metric(group.fit.coef, group.neighbors, group.visits) for group in self.groups]

    @property
    def uses_neighbors(self) -> bool:
        return bool(self.knn_share and self.groups[0].neighbors)

    @property
    def weights(self) -> list[dict[str, Any]]:
        """The rows of the table `weights`."""
        return [
            {"treatment": group.treatment, "feature": dimension.name, "coefficient": float(group.fit.coef[position])}
            | {"center": dimension.center, "scale": dimension.scale, "position": position}
            for group in self.groups
            for position, dimension in enumerate(self.encoder.dimensions)
        ]

    @property
    def weightless(self) -> list[str]:
        """The treatments whose weights have all vanished, so that K-NN cannot tell who is similar."""

        def is_zero(coef: Any, noise: float) -> bool:
            return bool(np.abs(coef).max() <= VANISHED * (1 if self.kind in ("binary", "count") else noise or 1))

        if self.shared:
            return self.treatments * is_zero(self.shared.coef, min(group.noise for group in self.groups))
        return [group.treatment for group in self.groups if is_zero(group.fit.coef, group.noise)]

    @cached_property
    def heavy_columns(self) -> Flags:
        """Marks the encoder's columns that the choice of treatment rests on. K-NN goes by its regression's weights."""
        encoder = self.encoder

        def predict(features: Floats) -> Floats:
            own = self.knn_share * np.column_stack([group.fit.predict(features) for group in self.groups])
            return own + (self.shared.predict(features, np.zeros(len(features), int))[0] if self.shared else 0)

        noise = min(group.noise for group in self.groups)
        return feature_importance.heavy_columns(predict, encoder.sources, len(encoder.kinds), noise)

    def forecast(self, features: Floats, current: Ints, neighbor_means: Floats) -> Forecast:
        """Complete K-NN's means to a forecast: the groups' own, or the shared model's with a share of theirs."""
        own, share, scores = self._own_forecast(features, neighbor_means), self.knn_share, None
        if self.shared:
            scores, variance = self.shared.scores(features, current)
            base, variance = self.shared.in_outcome_units(scores, variance)
            std, error = (np.sqrt(variance + (share * spread) ** 2) for spread in (own.std, own.error))
            own = Forecast(base + share * own.predicted, base + share * own.mean, std, error)
        elif self.guide:
            scores = self.guide.scores(features, current)[0]
        own = replace(own, predicted=possible(self.kind, own.predicted), mean=possible(self.kind, own.mean))
        if not (self.effects and self.moves):
            return own
        return replace(own, error=own.error * stretch(self.moves.relative_rates(features, current)), scores=scores)

    def evidence(self, features: Floats, current: Ints, scores: Floats | None) -> tuple[Floats, Floats] | None:
        """How each move changed the outcome of similar patients who made it, and the standard error of that."""
        if not (self.effects and self.moves) or scores is None:
            return None
        change, error = self.effects.at(scores, current)
        growth, known = stretch(self.moves.relative_rates(features, current)), self.moves.known(current)
        growth = np.maximum(growth, growth[np.arange(len(current)), current, None])
        return np.where(known, change, np.nan), np.where(known, error * growth, np.nan)

    def _own_forecast(self, features: Floats, neighbor_means: Floats) -> Forecast:
        """Its error is that of a mean of K outcomes, and that of the weights, for which refits on a share f of the
        rows understate the variance by (1 − f)/f."""
        groups, fraction = self.groups, self.subsample_fraction
        mean, std = map(np.column_stack, zip(*(group.spread.at(features) for group in groups), strict=True))
        if groups[0].neighbors:
            predicted, sampling = neighbor_means, self._variance(neighbor_means) / [group.neighbors for group in groups]
        else:
            predicted, sampling = np.column_stack([group.fit.predict(features) for group in groups]), np.zeros(1)
        return Forecast(predicted, mean, std, np.sqrt(sampling + std**2 * fraction / (1 - fraction)))

    def _variance(self, predicted: Floats) -> Floats:
        """Of one outcome. A group with no events shows none, so it is given that of all groups."""
        own = np.array([group.noise**2 for group in self.groups])
        if self.kind == "continuous":
            return own
        own = np.maximum(own, np.average(own, weights=[group.visits for group in self.groups]))
        return np.maximum(own, slope_at("logit", predicted)) if self.kind == "binary" and not self.shared else own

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
