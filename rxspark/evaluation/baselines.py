"""The predictors that a policy can be built on, each tuned and refitted in the same way for one group."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rxspark.config import ModelSettings
from rxspark.method import tuning
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.rlad.regression import LinearFit, fit_rlad
from rxspark.method.rlad.spread import Spread, subsample_rows
from rxspark.method.trees import Tree, fit_tree

Predictor = LinearFit | Tree

# LASSO's penalty, in standard deviations of the outcome, and CART's depth and least leaf.
LASSO_GRID = tuple(np.logspace(-3.5, 0, 11))
CART_GRID = ((1, 5), (2, 5), (3, 10), (4, 10), (4, 40), (6, 20), (6, 80), (9, 40))


@dataclass(frozen=True)
class Learner:
    """`fit` takes features, outcome and one setting from `grid`. With `knn`, its β is K-NN's metric."""

    fit: Callable[[Floats, Floats, Any], Any]
    grid: Sequence[Any]
    knn: bool = False
    neighbors: int | None = None


def fit_ols(features: Floats, outcome: Floats, _: None = None) -> LinearFit:
    """Least squares, with the shortest β where columns are collinear."""
    means = features.mean(axis=0)
    centred = features - means
    coef = np.linalg.pinv(centred.T @ centred, 1e-10, hermitian=True) @ (outcome @ centred)
    return LinearFit(coef, float(outcome.mean() - means @ coef))


def fit_lasso(features: Floats, outcome: Floats, penalty: float) -> LinearFit:
    from sklearn.linear_model import Lasso

    return fit_linear(Lasso(penalty * (outcome.std() or 1), precompute=True), features, outcome)


def fit_linear(estimator: Any, features: Floats, outcome: Floats) -> LinearFit:
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        # A setting that does not converge is judged, like the others, by its validation error.
        warnings.simplefilter("ignore", ConvergenceWarning)
        estimator.fit(features, outcome)
    return LinearFit(estimator.coef_, float(estimator.intercept_))


def fit_cart(features: Floats, outcome: Floats, shape: tuple[int, int]) -> Tree:
    return fit_tree(features, outcome, *shape)


def learner(name: str, settings: ModelSettings) -> Learner:
    if name in ("rlad_knn", "pooled"):
        neighbors = None if settings.neighbors == "auto" else settings.neighbors
        return Learner(partial(fit_rlad, solver=settings.solver), settings.penalties, True, neighbors)
    return {
        "lasso": Learner(fit_lasso, LASSO_GRID),
        "cart": Learner(fit_cart, CART_GRID),
        "ols_knn": Learner(fit_ols, [None], knn=True),
    }[name]


@dataclass(frozen=True)
class TreeSpread:
    """Algorithm 1 for trees, whose predictions no mean and covariance can stand in for."""

    refits: Sequence[Tree]

    def at(self, features: Floats) -> tuple[Floats, Floats]:
        predictions = np.array([tree.predict(features) for tree in self.refits])
        return predictions.mean(axis=0), predictions.std(axis=0, ddof=1)


@dataclass(frozen=True)
class Trained:
    """One learner on one group's training visits."""

    fit: Any
    without_held_out: Any
    spread: Spread | TreeSpread
    tuned: tuning.Tuned
    typical_error: float
    noise: float


def train(
    learner: Learner,
    features: Floats,
    outcome: Floats,
    patients: Ints,
    held_out: Flags,
    settings: ModelSettings,
    seed: int,
) -> Trained:
    capped = slice(tuning.MOST_VISITS)
    tuned = _tune(learner, features[capped], outcome[capped], patients[capped])

    def fit(rows: Any) -> Predictor:
        return learner.fit(features[rows], outcome[rows], learner.grid[tuned.penalty_index])

    whole = fit(slice(None))
    refits: list[Any] = [
        fit(subsample_rows(len(outcome), settings.subsample_fraction, seed, number))
        for number in range(settings.subsamples)
    ]
    spread = TreeSpread(refits) if isinstance(whole, Tree) else Spread.of_fits(refits)
    residuals = outcome - whole.predict(features)
    rest = whole if held_out.all() else fit(~held_out)
    return Trained(whole, rest, spread, tuned, float(np.median(np.abs(residuals))), float(residuals.std(ddof=1)))


def _tune(learner: Learner, features: Floats, outcome: Floats, patients: Ints) -> tuning.Tuned:
    folds, errors = tuning.patient_folds(patients), []
    for held_out in (folds == fold for fold in range(tuning.FOLDS)):
        fits = [learner.fit(features[~held_out], outcome[~held_out], setting) for setting in learner.grid]
        if learner.knn:
            errors.append(
                tuning.fold_errors(
                    features, outcome, held_out, fits, tuning.most_neighbors(len(outcome), learner.neighbors)
                )
            )
        else:  # the model's own error stands in the column for K = 1 too
            own = [np.abs(fit.predict(features[held_out]) - outcome[held_out]).sum() for fit in fits]
            errors.append(np.column_stack([own, own]))
    return tuning.best_setting(np.sum(errors, axis=0), len(outcome), learner.neighbors)
