"""A model of chances: of a treatment being given, of an outcome being known, of survival."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.boosting import MIN_VALIDATION_VISITS, fit_early_stopped

STRENGTHS = (0.001, 0.004, 0.02, 0.1, 1.0, 100.0)
# Below this many visits, a fifth of them would often choose a weak penalty by chance. All take a turn at judging it.
CROSS_VALIDATED = 2_000
# With fewer visits than this for each class, trees take long and add nothing.
MIN_PER_CLASS = 100
BLENDS = (0.0, 0.25, 0.5, 0.75, 1.0)

Chances = Callable[[Floats], Floats]


def fit_chances(design: Floats, labels: Ints, folds: Ints, classes: int) -> Chances:
    """Logistic regression, blended with boosted trees. Fold 0 sets the penalty, the rounds and the blend."""
    judges = folds == 0
    if judges.sum() < MIN_VALIDATION_VISITS or len(np.unique(labels[~judges])) < 2:
        return _logistic(design, labels, classes, STRENGTHS[2])
    strength, held_out = _best_strength(design, labels, folds, classes)
    linear = _logistic(design, labels, classes, strength)
    if len(labels) < MIN_PER_CLASS * len(np.unique(labels)):
        return linear

    def blends(trees: Any) -> Floats:
        boosted = _padded(trees, design[judges], classes)
        return np.array([_losses(share * boosted + (1 - share) * held_out, labels[judges]) for share in BLENDS])

    without = _losses(held_out, labels[judges]).sum()
    trees = fit_early_stopped(
        design[~judges], labels[~judges], lambda trees: blends(trees)[1:].sum(axis=1).min(), without, classify=True
    )
    options = blends(trees)
    best = int(options.sum(axis=1).argmin())
    saved, share = options[0] - options[best], BLENDS[best]
    if saved.sum() <= saved.std() * np.sqrt(len(saved)):
        return linear
    return lambda asked: share * _padded(trees, asked, classes) + (1 - share) * linear(asked)


def _best_strength(design: Floats, labels: Ints, folds: Ints, classes: int) -> tuple[float, Floats]:
    """Ever weaker penalties, for as long as they help. Gives the last that did, and its chances for fold 0."""
    from sklearn.linear_model import LogisticRegression

    turns = np.unique(folds).tolist() if len(labels) < CROSS_VALIDATED else [0]
    models = {fold: LogisticRegression(warm_start=True, max_iter=200, tol=1e-3) for fold in turns}
    best, least = (STRENGTHS[0], np.empty(0)), np.inf
    for strength in STRENGTHS:
        chances = {
            fold: _logistic(design[folds != fold], labels[folds != fold], classes, strength, own)(design[folds == fold])
            for fold, own in models.items()
        }
        if (loss := sum(_losses(own, labels[folds == fold]).sum() for fold, own in chances.items())) >= least:
            break
        best, least = (strength, chances[0]), loss
    return best


def _logistic(design: Floats, labels: Ints, classes: int, strength: float, model: Any = None) -> Chances:
    from sklearn.linear_model import LogisticRegression

    if len(seen := np.unique(labels)) < 2:
        return lambda asked: np.tile(np.isin(np.arange(classes), seen) * 1.0, (len(asked), 1))
    model = (model or LogisticRegression(max_iter=300)).set_params(C=strength)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where treatments separate, the fit runs off to 0 and 1, rightly
        model.fit(design, labels)
    return lambda asked: _padded(model, asked, classes)


def _padded(model: Any, asked: Floats, classes: int) -> Floats:
    """With zeros for the classes that the model never saw."""
    chances = np.zeros((len(asked), classes))
    chances[:, model.classes_] = model.predict_proba(asked)
    return chances


def _losses(chances: Floats, labels: Ints) -> Floats:
    return -np.log(chances[np.arange(len(labels)), labels] + 1e-6)
