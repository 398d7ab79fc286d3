"""Boosted trees for what a regression leaves, cross-fitted by patient."""

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.pooled.wls_data import WlsData
from rxspark.method.trees import Boosted, fit_boosted
from rxspark.method.tuning import FOLDS

MAX_ROUNDS = 150
# Trees are kept if they lower the out-of-fold squared error by this share.
WORTH_ADDING = 0.005

# No trees, or one sum of trees for each fold of patients, fitted without that fold.
CrossFitted = tuple[Boosted, ...]


def fit_trees(problem: WlsData, inputs: Floats, ridge: float = 0.0) -> CrossFitted:
    """Trees for the problem's residuals, cut to the best number of rounds, if they are worth adding."""
    residuals, weights = problem.residuals, problem.weights
    if not problem.folds:
        return ()
    # Most outcomes need few rounds or none, so the full number is tried only while the error still falls.
    for limit in (MAX_ROUNDS // 5, MAX_ROUNDS):
        terms, errors = [], np.zeros(limit + 1)
        for test in problem.folds:
            terms.append(fit_boosted(inputs[~test], residuals[~test], limit, weights[~test], ridge))
            left = terms[-1].stages(inputs[test]) - residuals[test]
            errors += (left - np.average(left, 1, weights[test])[:, None]) ** 2 @ weights[test]
        rounds = int(errors.argmin())
        if rounds < 0.8 * limit:
            break
    worthwhile = errors[rounds] < errors[0] * (1 - WORTH_ADDING)
    return tuple(Boosted(term.trees[:rounds]) for term in terms) if worthwhile else ()


def out_of_fold(terms: CrossFitted, inputs: Floats, patients: Ints) -> Floats:
    predicted = np.zeros(len(inputs))
    for fold, trees in enumerate(terms):
        rows = patients % FOLDS == fold
        predicted[rows] = trees.predict(inputs[rows])
    return predicted
