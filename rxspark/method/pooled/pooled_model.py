"""The pooled model of μ(x, a), the expected outcome under each treatment. `learning` fits it to all groups together.

Its score is a sum: a prognostic score, a hierarchical regression for the treatments' effects, and boosted trees for
each of the two where validation shows that they help. Each group's own regression and K-NN then work on what is left.
The model is our own. Hansen's prognostic score is the outcome without treatment, and ours the part that all share.

Hansen (2008). The prognostic analogue of the propensity score.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Floats, Ints, Matrix
from rxspark.method.boosting import CrossFitted
from rxspark.method.context.adjustment import ContextEffects
from rxspark.method.folds import out_of_fold, patient_folds
from rxspark.method.links import Link
from rxspark.method.models import Covariates
from rxspark.method.pooled.interactions import Interactions
from rxspark.method.pooled.single_index import SingleIndex
from rxspark.method.pooled.wls_data import prior_treatment_of
from rxspark.method.winsorizing import Winsorizer

# How much of K-NN's correction may be added to the pooled model's prediction.
KNN_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class PooledModel:
    """The prognosis is linear in the features, unless there are `curves`, which then take the place of `coef`.

    `offsets` has one entry for each prior treatment. `prognosis_trees` take the features and any indicators of it, and
    `effect_trees` the features and a treatment's row of `classes`. No score exceeds `ceiling`. The `context` is what
    date and site add. Where extreme outcomes gather under a treatment, the `tails` put back what winsorising took.
    The covariance of `coef` and `intercept` is R'R, with the `prognosis_root` for R.
    """

    coef: tuple[float, ...]
    intercept: float
    prognosis_trees: CrossFitted
    interactions: Interactions
    winsorizer: Winsorizer | None
    effect_trees: CrossFitted
    classes: Matrix
    offsets: tuple[float, ...] = (0.0,)
    curves: SingleIndex | None = None
    link: Link = Link.IDENTITY
    ceiling: float | None = None
    context: ContextEffects | None = None
    tails: Interactions | None = None
    prognosis_root: Matrix = ()

    def predict(self, batch: Covariates) -> tuple[Floats, Floats]:
        """Each treatment's outcome, and variances whose sum for two treatments is that of their difference."""
        return self.in_outcome_units(*self.scores(batch))

    def in_outcome_units(self, scores: Floats, variance: Floats) -> tuple[Floats, Floats]:
        mean = self.link.mean(scores)
        return mean, variance * self.link.slope(mean) ** 2

    def scores(self, batch: Covariates) -> tuple[Floats, Floats]:
        """`predict`, before the link."""
        features, prior_treatment = batch.features, prior_treatment_of(batch.current, len(self.offsets))
        prognosis = self._linear(batch, prior_treatment)
        inputs = with_strata(features, prior_treatment, len(self.offsets))
        for trees in self.prognosis_trees:
            prognosis += trees.predict(inputs) / len(self.prognosis_trees)
        scores, variance = prognosis[:, None], np.zeros(1)
        for part, values in self._regressions(features) + ([(self.tails, features)] if self.tails else []):
            scores, variance = scores + part.predict(values), variance + part.variance(values)
        if self.effect_trees:
            folds = np.empty((len(self.effect_trees), *scores.shape))
            for group in range(len(self.classes)):
                inputs = with_classes(features, np.full(len(features), group), self.classes)
                folds[:, :, group] = [trees.predict(inputs) for trees in self.effect_trees]
            scores += folds.mean(axis=0)
            variance += (folds - folds.mean(axis=2, keepdims=True)).var(axis=0, ddof=int(len(folds) > 1))
        # Departures from a mean of M are negatively correlated, which adds this much to their differences.
        return self.capped(scores), variance * len(self.classes) / (len(self.classes) - 1)

    def prognosis_error(self, batch: Covariates) -> Floats:
        """The standard error of the part of the scores that all treatments share."""
        design = np.column_stack([batch.features, np.ones(len(batch.features))])
        root = np.reshape(self.prognosis_root, (-1, design.shape[1]))
        variance = (np.einsum("ij,kj->ik", design, root) ** 2).sum(axis=1)
        if len(self.prognosis_trees) > 1:
            inputs = with_strata(
                batch.features, prior_treatment_of(batch.current, len(self.offsets)), len(self.offsets)
            )
            variance += np.var([trees.predict(inputs) for trees in self.prognosis_trees], axis=0, ddof=1)
        return np.sqrt(variance)

    def residuals(self, batch: Covariates, patients: Ints, group: Ints, outcome: Floats) -> Floats:
        """What is left for the groups to learn. `patients` are hashes: each takes the trees that never saw her."""
        features, prior_treatment = batch.features, prior_treatment_of(batch.current, len(self.offsets))
        scores = self._linear(batch, prior_treatment)
        scores += out_of_fold(self.prognosis_trees, with_strata(features, prior_treatment, len(self.offsets)), patients)
        scores += sum(part.predict_factual(values, group) for part, values in self._regressions(features))
        effects = out_of_fold(self.effect_trees, with_classes(features, group, self.classes), patients)
        if self.winsorizer:
            return self.winsorizer(outcome - scores, group) - effects
        return outcome - self.link.mean(self.capped(scores + effects))

    def _linear(self, batch: Covariates, prior_treatment: Ints) -> Floats:
        linear = 0 if self.curves else np.einsum("ij,j->i", batch.features, self.coef)
        shift = self.context.shift(batch.site, batch.day) if self.context else 0
        return linear + self.intercept + np.take(self.offsets, prior_treatment) + shift

    def _regressions(self, features: Floats) -> list[tuple[Interactions, Floats]]:
        on_index = [(self.curves.curves, self.curves.index(features))] if self.curves else []
        return [(self.interactions, features), *on_index]

    def capped(self, scores: Floats) -> Floats:
        return scores if self.ceiling is None else np.minimum(scores, self.ceiling)


def predict_out_of_fold(models: Sequence[PooledModel], features: Floats, current: Ints, patients: Ints) -> Floats:
    """By the model that was fitted without each patient's fold."""
    predicted, folds = np.empty((len(features), len(models[0].classes))), patient_folds(patients)
    for fold in np.unique(folds):
        rows = folds == fold
        predicted[rows] = models[fold].predict(Covariates(features[rows], current[rows]))[0]
    return predicted


def with_strata(features: Floats, prior_treatment: Ints, strata: int) -> Floats:
    return np.column_stack([features, prior_treatment[:, None] == np.arange(1, strata)])


def with_classes(features: Floats, group: Ints, classes: Matrix | Floats) -> Floats:
    return np.column_stack([features, np.array(classes)[group]])


def agreement(corrections: Floats, residuals: Floats) -> Floats:
    """The sums, over held-out visits, from which `knn_share` judges K-NN's corrections."""
    known = ~np.isnan(corrections)
    x, y = corrections[known], residuals[known]
    return np.array([known.sum(), x @ x, x @ y, y @ y])


def knn_share(sums: Floats) -> float:
    """The slope of residual on correction, less its standard error, rounded down to one of KNN_SHARES."""
    count, xx, xy, yy = sums
    slope = (xy - np.sqrt(xx * yy / count)) / xx if xx else 0.0
    return max(share for share in KNN_SHARES if share <= max(slope, 0))
