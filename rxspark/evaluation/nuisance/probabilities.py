"""The classifier behind the probabilities of a treatment being given, of an outcome being known, of survival."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.boosting import MIN_VALIDATION_VISITS, Ensemble, fit_early_stopped

STRENGTHS = (0.001, 0.004, 0.02, 0.1, 1.0, 100.0)
# Below this many visits, a fifth of them would often choose a weak penalty by chance. All take a turn at judging it.
MAX_CROSS_VALIDATED = 2_000
# With fewer visits than this for each class, trees take long and add nothing.
MIN_PER_CLASS = 100
BLENDS = (0.0, 0.25, 0.5, 0.75, 1.0)

# From a design matrix to each class's probability.
Classifier = Callable[[Floats], Floats]


def fit_classifier(design: Floats, labels: Ints, folds: Ints, classes: int) -> Classifier:
    """Logistic regression, and boosted trees in a blend of our own. Fold 0 sets the penalty, rounds and blend."""
    validation_mask = folds == 0
    if validation_mask.sum() < MIN_VALIDATION_VISITS or len(np.unique(labels[~validation_mask])) < 2:
        return _logistic(design, labels, classes, STRENGTHS[2])
    strength, held_out = _best_strength(design, labels, folds, classes)
    linear = _logistic(design, labels, classes, strength)
    if len(labels) < MIN_PER_CLASS * len(np.unique(labels)):
        return linear

    validation, answers = design[validation_mask], labels[validation_mask]

    def blends(trees: Ensemble) -> Floats:
        boosted = _padded(trees, classes, validation)
        return np.array([_log_losses(share * boosted + (1 - share) * held_out, answers) for share in BLENDS])

    def loss(trees: Ensemble) -> float:
        return float(blends(trees)[1:].sum(axis=1).min())

    without = _log_losses(held_out, answers).sum()
    trees = fit_early_stopped(design[~validation_mask], labels[~validation_mask], loss, without, classify=True)
    options = blends(trees)
    best = int(options.sum(axis=1).argmin())
    saved, share = options[0] - options[best], BLENDS[best]
    if saved.sum() <= saved.std() * np.sqrt(len(saved)):
        return linear
    return partial(_blended, share, partial(_padded, trees, classes), linear)


def _blended(share: float, boosted: Classifier, linear: Classifier, batch: Floats) -> Floats:
    return share * boosted(batch) + (1 - share) * linear(batch)


def _constant(probabilities: Floats, batch: Floats) -> Floats:
    return np.tile(probabilities, (len(batch), 1))


def _best_strength(design: Floats, labels: Ints, folds: Ints, classes: int) -> tuple[float, Floats]:
    """Ever weaker penalties, for as long as they help. Gives the last that did, and its probabilities for fold 0."""
    from sklearn.linear_model import LogisticRegression

    turns = np.unique(folds).tolist() if len(labels) < MAX_CROSS_VALIDATED else [0]
    models = {fold: LogisticRegression(warm_start=True, max_iter=200, tol=1e-3) for fold in turns}
    best, lowest = (STRENGTHS[0], np.empty(0)), np.inf
    for strength in STRENGTHS:
        predicted, loss = {}, 0.0
        for fold, model in models.items():
            rows = folds == fold
            predicted[fold] = _logistic(design[~rows], labels[~rows], classes, strength, model)(design[rows])
            loss += _log_losses(predicted[fold], labels[rows]).sum()
        if loss >= lowest:
            break
        best, lowest = (strength, predicted[0]), loss
    return best


def _logistic(design: Floats, labels: Ints, classes: int, strength: float, model: Any = None) -> Classifier:
    from sklearn.linear_model import LogisticRegression

    if len(seen := np.unique(labels)) < 2:
        return partial(_constant, np.isin(np.arange(classes), seen).astype(float))
    model = (model or LogisticRegression(max_iter=300)).set_params(C=strength)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where treatments separate, the fit runs off to 0 and 1, rightly
        model.fit(design, labels)
    return partial(_padded, model, classes)


def _padded(model: Any, classes: int, batch: Floats) -> Floats:
    """With zeros for the classes that the model never saw."""
    probabilities = np.zeros((len(batch), classes))
    probabilities[:, model.classes_] = model.predict_proba(batch)
    return probabilities


def _log_losses(probabilities: Floats, labels: Ints) -> Floats:
    return -np.log(probabilities[np.arange(len(labels)), labels] + 1e-6)
