"""Gradient-boosted trees from scikit-learn, with the number of rounds chosen on patients that they did not see.

They estimate a conditional mean, or a class's probability. A model that is stored cross-fits its trees, and keeps them
as plain arrays. One that is not stops early, on one fold. Both rules for the number of rounds are our own.

Friedman (2001). Greedy function approximation: a gradient boosting machine.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rxspark.method.arrays import Flags, Floats
from rxspark.method.trees import Boosted, Tree

# Cross-fitted trees get at most this many rounds, and are kept if they lower the squared error by this share.
MAX_ROUNDS, MIN_IMPROVEMENT = 150, 0.005
# This many rounds are enough to show that there is nothing to learn.
TRIAL_ROUNDS = 6
# Early stopping tries these rounds, and needs this many visits to validate them on.
ROUNDS, MIN_VALIDATION_VISITS = (15, 30, 60, 120, 240), 20

# No trees, or one sum of trees for each fold of patients, fitted without that fold.
CrossFitted = tuple[Boosted, ...]


def fit_early_stopped(
    inputs: Floats, target: np.ndarray, loss: Callable[[Any], float], baseline: float, classify: bool = False
) -> Any:
    """Double the rounds for as long as that lowers the model's validation `loss`, which is `baseline` without trees."""
    model = _booster(classify, max_leaf_nodes=16, warm_start=True, l2_regularization=1.0 if classify else 0.0)
    for rounds in ROUNDS:
        baseline, before = loss(model.set_params(max_iter=rounds).fit(inputs, target)), baseline
        if baseline >= before:
            break
    return model


def cross_fit_boosted(
    inputs: Floats, residuals: Floats, weights: Floats, folds: Sequence[Flags], ridge: float = 0.0
) -> CrossFitted:
    """Trees for weighted residuals, cut to the best number of rounds, if they are worth adding."""
    if not folds:
        return ()
    # Most outcomes need few rounds or none, so the full number is tried only while the error still falls.
    for limit in (TRIAL_ROUNDS, MAX_ROUNDS // 5, MAX_ROUNDS):
        models, errors = [], np.zeros(limit + 1)
        for test in folds:
            models.append(fit_boosted(inputs[~test], residuals[~test], limit, weights[~test], ridge))
            misfit = models[-1].stages(inputs[test]) - residuals[test]
            errors += (misfit - np.average(misfit, 1, weights[test])[:, None]) ** 2 @ weights[test]
        rounds = int(errors.argmin())
        worthwhile = errors[rounds] < errors[0] * (1 - MIN_IMPROVEMENT)
        if rounds < 0.8 * limit and not (worthwhile and limit == TRIAL_ROUNDS):
            break
    return tuple(Boosted(model.trees[:rounds]) for model in models) if worthwhile else ()


def fit_boosted(inputs: Floats, outcome: Floats, rounds: int, weights: Floats, ridge: float = 0.0) -> Boosted:
    """Trees for an outcome's departures from its mean. A leaf is shrunk as if by `ridge` more rows."""
    model = _booster(False, max_iter=rounds, max_depth=4, l2_regularization=ridge)
    model.fit(inputs, outcome, None if (weights == 1).all() else weights)
    # scikit-learn has no public way to these trees, so the copy is checked against the original.
    fields = "is_leaf", "feature_idx", "num_threshold", "left", "right", "value"
    boosted = Boosted(tuple(Tree.from_nodes(*(tree.nodes[name] for name in fields)) for (tree,) in model._predictors))
    difference = model.predict(inputs[:100]) - np.average(outcome, weights=weights) - boosted.predict(inputs[:100])
    if np.abs(difference).max() > 1e-6 * np.abs(outcome).max():
        raise RuntimeError("This version of scikit-learn lays out its trees in an unknown way.")
    return boosted


def _booster(classify: bool, **shape: Any) -> Any:
    from sklearn import ensemble  # slow to import, and prescribing does not need it

    kind = ensemble.HistGradientBoostingClassifier if classify else ensemble.HistGradientBoostingRegressor
    return kind(min_samples_leaf=30, max_bins=63, early_stopping=False, random_state=0, **shape)
