"""Gradient-boosted trees, with the number of rounds chosen on patients that they did not see.

They estimate a conditional mean, or a class's probability. A model that is stored cross-fits its trees. One that is not
stops early, on one fold. Both rules for the number of rounds are our own.

Friedman (2001). Greedy function approximation: a gradient boosting machine.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice

import numpy as np
from scipy.special import softmax

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.trees import Boosted, Tree

# A tree has at most this many leaves, and a cross-fitted one at most this depth. The others may have any.
LEAVES, DEPTH = 16, 4
ANY_DEPTH = LEAVES
# Cross-fitted trees get at most this many rounds, and are kept if they lower the squared error by this share.
MAX_ROUNDS, MIN_IMPROVEMENT = 150, 0.005
# This many rounds are enough to show that there is nothing to learn.
TRIAL_ROUNDS = 6
# Early stopping tries these rounds, and needs this many visits to validate them on.
ROUNDS, MIN_VALIDATION_VISITS = (15, 30, 60, 120, 240), 20

# No trees, or one sum of trees for each fold of patients, fitted without that fold.
CrossFitted = tuple[Boosted, ...]


@dataclass(frozen=True)
class Ensemble:
    """A `start` and a sum of trees for the mean, or for the log odds of each of the `classes_`.

    Two classes need only one start and one sum, for the log odds of the second.
    """

    start: Floats
    sums: tuple[Boosted, ...]
    classes_: Ints

    def predict(self, features: Floats) -> Floats:
        return self.sums[0].predict(features, self.start[0])

    def predict_proba(self, features: Floats) -> Floats:
        columns = np.asfortranarray(features)
        return _probabilities(self.start[:, None] + [own.predict(columns) for own in self.sums]).T


def fit_early_stopped(
    inputs: Floats, target: np.ndarray, loss: Callable[[Ensemble], float], baseline: float, classify: bool = False
) -> Ensemble:
    """Double the rounds for as long as that lowers the model's validation `loss`, which is `baseline` without trees."""
    classes, grown = np.unique(target) if classify else np.arange(0), list[list[Tree]]()
    start, rounds = _for_classes(inputs, target == classes[:, None]) if classify else _for_mean(inputs, target)
    for limit in ROUNDS:
        grown += islice(rounds, limit - len(grown))
        model = Ensemble(start, tuple(map(Boosted, zip(*grown, strict=True))), classes)
        baseline, before = loss(model), baseline
        if baseline >= before:
            break
    return model


def cross_fit_boosted(
    inputs: Floats, residuals: Floats, weights: Floats, folds: Sequence[Flags], ridge: float = 0.0
) -> CrossFitted:
    """Trees for weighted residuals, cut to the best number of rounds, if they are worth adding."""
    if not folds:
        return ()
    growing = [_for_mean(inputs[~test], residuals[~test], DEPTH, weights[~test], ridge)[1] for test in folds]
    models = [Boosted(())] * len(folds)
    # Most outcomes need few rounds or none, so the full number is tried only while the error still falls.
    for limit in (TRIAL_ROUNDS, MAX_ROUNDS // 5, MAX_ROUNDS):
        errors = np.zeros(limit + 1)
        for fold, (test, model, further) in enumerate(zip(folds, models, growing, strict=True)):
            models[fold] = Boosted((*model.trees, *(tree for (tree,) in islice(further, limit - len(model.trees)))))
            misfit = models[fold].stages(inputs[test]) - residuals[test]
            errors += (misfit - np.average(misfit, 1, weights[test])[:, None]) ** 2 @ weights[test]
        rounds = int(errors.argmin())
        worthwhile = errors[rounds] < errors[0] * (1 - MIN_IMPROVEMENT)
        if rounds < 0.8 * limit and not (worthwhile and limit == TRIAL_ROUNDS):
            break
    return tuple(Boosted(model.trees[:rounds]) for model in models) if worthwhile else ()


def _for_mean(
    inputs: Floats, outcome: Floats, depth: int = ANY_DEPTH, weights: Floats | None = None, ridge: float = 0.0
) -> tuple[Floats, Iterator[list[Tree]]]:
    """The start, and each round's trees. A leaf is shrunk as if by `ridge` more rows."""
    own = np.ones((1, len(outcome))) if weights is None else weights[None]
    start = np.average(outcome[None], 1, own)
    return start, _rounds(inputs, start, lambda scores: (own * (scores - outcome), own), depth, ridge, own[0])


def _for_classes(inputs: Floats, members: Flags) -> tuple[Floats, Iterator[list[Tree]]]:
    """The same for the log loss. `members` is classes × rows."""
    logs, fitted = np.log(members.mean(axis=1)), slice(int(len(members) == 2), None)
    start = (logs - (logs[0] if len(members) == 2 else logs.mean()))[fitted]

    def slopes(scores: Floats) -> tuple[Floats, Floats]:
        probabilities = _probabilities(scores)[fitted]
        return probabilities - members[fitted], probabilities * (1 - probabilities)

    return start, _rounds(inputs, start, slopes, ANY_DEPTH, 1.0, np.ones(len(inputs)))


def _rounds(
    inputs: Floats,
    start: Floats,
    slopes: Callable[[Floats], tuple[Floats, Floats]],
    depth: int,
    ridge: float,
    weights: Floats,
) -> Iterator[list[Tree]]:
    """Each round's trees, for as long as they are asked for. `slopes` gives the loss's first two derivatives."""
    from rxspark.method.growing import Bins, grow_tree  # it is compiled

    bins, scores = Bins.from_inputs(inputs, weights), start[:, None].repeat(len(inputs), axis=1)
    return (
        [grow_tree(bins, *own, LEAVES, depth, ridge) for own in zip(*slopes(scores), scores, strict=True)]
        for _ in count()
    )


def _probabilities(scores: Floats) -> Floats:
    return np.asarray(softmax(scores if len(scores) > 1 else np.vstack([0 * scores, scores]), axis=0))
