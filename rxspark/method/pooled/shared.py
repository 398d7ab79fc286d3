"""The pooled predictor's shared model, learned once from all groups.

It is a sum: RLAD for the prognosis, a hierarchical regression for the treatments' effects, and boosted trees
for each of the two where validation shows that they help. All but RLAD are fitted to clipped residuals, so
that no outlier can drag them. Each group's own RLAD and K-NN then work on what is left.
"""

from dataclasses import dataclass, replace

import numpy as np

from rxspark.config import PENALTIES
from rxspark.method.arrays import Floats, Ints
from rxspark.method.pooled.interactions import Interactions, Matrix, as_tuples, fit_interactions
from rxspark.method.rlad.regression import LinearFit, Solver, fit_rlad
from rxspark.method.trees import Boosted, fit_boosted
from rxspark.method.tuning import FOLDS

CLIP_DEVIATIONS = 4
MOSTLY_ONE_VALUE = 0.5
MOST_ROUNDS = 150
# Trees are kept if they lower the out-of-fold squared error by this share.
WORTH_ADDING = 0.005
# How much of K-NN's correction may be added to the shared prediction.
KNN_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)

# No trees, or one sum of trees for each fold of patients, fitted without that fold.
CrossFitted = tuple[Boosted, ...]


@dataclass(frozen=True)
class Clipping:
    """A group's residuals are kept within its `reach` of its entry in `centers`."""

    centers: tuple[float, ...]
    reach: tuple[float, ...]

    @classmethod
    def learn(cls, residuals: Floats, group: Ints, groups: int) -> "Clipping":
        """Each group's median, and four of its robust deviations, or of everyone's if that is more."""
        centers = np.array([np.median(residuals[group == m]) if m in group else 0.0 for m in range(groups)])
        deviations = np.abs(residuals - centers[group])

        def robust(values: Floats) -> float:
            # The median deviation is zero for an outcome that is mostly one value. This quantile seldom is.
            return max(1.4826 * np.median(values), np.quantile(values, 0.9) / 1.645) if len(values) else 0.0

        overall = robust(deviations)
        reach = CLIP_DEVIATIONS * np.array([max(robust(deviations[group == m]), overall) for m in range(groups)])
        return cls(tuple(centers.tolist()), tuple(reach.tolist()))

    def __call__(self, residuals: Floats, group: Ints) -> Floats:
        center, reach = np.take(self.centers, group), np.take(self.reach, group)
        return np.clip(residuals, center - reach, center + reach)


@dataclass(frozen=True)
class Shared:
    """`effect_trees` take the features, followed by a treatment's row of `classes`."""

    coef: tuple[float, ...]
    intercept: float
    prognosis_trees: CrossFitted
    interactions: Interactions
    clipping: Clipping
    effect_trees: CrossFitted
    classes: Matrix

    def predict(self, features: Floats) -> tuple[Floats, Floats]:
        """Each treatment's outcome, and variances whose sum for two treatments is that of their difference."""
        prognosis = self._linear(features)
        for trees in self.prognosis_trees:
            prognosis += trees.predict(features) / FOLDS
        outcome = prognosis[:, None] + self.interactions.predict(features)
        variance = self.interactions.variance(features)
        if self.effect_trees:
            folds = np.empty((FOLDS, *outcome.shape))
            for group in range(len(self.classes)):
                inputs = self.with_classes(features, np.full(len(features), group))
                folds[:, :, group] = [trees.predict(inputs) for trees in self.effect_trees]
            outcome += folds.mean(axis=0)
            variance += (folds - folds.mean(axis=2, keepdims=True)).var(axis=0, ddof=1)
        # Departures from a mean of M are negatively correlated, which adds this much to their differences.
        return outcome, variance * len(self.classes) / (len(self.classes) - 1)

    def residuals(self, features: Floats, patients: Ints, group: Ints, outcome: Floats) -> Floats:
        """What is left for the groups to learn. `patients` are hashes: each takes the trees that never saw her."""
        left = outcome - self._linear(features) - _out_of_fold(self.prognosis_trees, features, patients)
        left = self.clipping(left - self.interactions.predict_given(features, group), group)
        return left - _out_of_fold(self.effect_trees, self.with_classes(features, group), patients)

    def with_classes(self, features: Floats, group: Ints) -> Floats:
        return np.column_stack([features, np.array(self.classes)[group]])

    def _linear(self, features: Floats) -> Floats:
        return np.einsum("ij,j->i", features, self.coef) + self.intercept


def fit_shared(
    features: Floats, patients: Ints, group: Ints, outcome: Floats, classes: Floats, solver: Solver = "interior_point"
) -> Shared:
    """`classes` has a row per treatment, with a 1 for each drug class in it."""
    groups = len(classes)

    def clipping(residuals: Floats) -> Clipping:
        if np.unique(outcome, return_counts=True)[1].max() > MOSTLY_ONE_VALUE * len(outcome):
            # An event or a count: the few other values are the signal, and no outliers.
            return Clipping((0.0,) * groups, (float(np.abs(residuals).max() + np.ptp(outcome)),) * groups)
        return Clipping.learn(residuals, group, groups)

    def clipped(residuals: Floats) -> Floats:
        return clipping(residuals)(residuals, group)

    linear = _fit_linear(features, patients, group, outcome, groups, solver)
    left = outcome - linear.predict(features)
    # The effects are fitted before the trees, which would otherwise take part of them for prognosis, and
    # again after, on the quieter residuals.
    effects = fit_interactions(features, patients, group, clipped(left), classes).predict_given(features, group)
    trees = _fit_trees(features, patients, clipped(left - effects))
    left -= _out_of_fold(trees, features, patients)
    interactions = fit_interactions(features, patients, group, effects + clipped(left - effects), classes)
    left -= interactions.predict_given(features, group)

    coef = tuple(linear.coef.tolist())
    shared = Shared(coef, linear.intercept, trees, interactions, clipping(left), (), as_tuples(classes))
    return replace(shared, effect_trees=_fit_trees(shared.with_classes(features, group), patients, clipped(left)))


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


def _fit_linear(
    features: Floats, patients: Ints, group: Ints, outcome: Floats, groups: int, solver: Solver
) -> LinearFit:
    """RLAD beside an indicator per treatment, so that who gets which does not bend the prognosis."""
    indicators = group[:, None] == np.arange(groups)
    design = np.column_stack([features, (indicators - indicators.mean(axis=0)) * np.sqrt(groups)])
    held_out, penalty = patients % FOLDS == 0, PENALTIES[0]
    if held_out.any() and not held_out.all():

        def error(penalty: float) -> float:
            fit = fit_rlad(design[~held_out], outcome[~held_out], penalty, solver)
            return float(np.abs(outcome[held_out] - fit.predict(design[held_out])).mean())

        penalty = min(PENALTIES[::2], key=error)
    fit = fit_rlad(design, outcome, penalty, solver)
    return LinearFit(fit.coef[: features.shape[1]], fit.intercept)


def _fit_trees(features: Floats, patients: Ints, residuals: Floats) -> CrossFitted:
    """Cross-fitted trees, cut to the best number of rounds, if they are worth adding."""
    folds = patients % FOLDS
    if len(np.unique(folds)) < FOLDS:
        return ()
    # Most outcomes need few rounds or none, so the full number is tried only while the error still falls.
    for limit in (MOST_ROUNDS // 5, MOST_ROUNDS):
        terms, errors = [], np.zeros(limit + 1)
        for test in (folds == fold for fold in range(FOLDS)):
            terms.append(fit_boosted(features[~test], residuals[~test], limit))
            errors += (terms[-1].stages(features[test]) - residuals[test]).var(axis=1) * test.sum()
        rounds = int(errors.argmin())
        if rounds < 0.8 * limit:
            break
    worthwhile = errors[rounds] < errors[0] * (1 - WORTH_ADDING)
    return tuple(Boosted(term.trees[:rounds]) for term in terms) if worthwhile else ()


def _out_of_fold(terms: CrossFitted, features: Floats, patients: Ints) -> Floats:
    predicted = np.zeros(len(features))
    for fold, trees in enumerate(terms):
        rows = patients % FOLDS == fold
        predicted[rows] = trees.predict(features[rows])
    return predicted
