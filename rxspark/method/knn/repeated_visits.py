"""The design effect of a K-NN mean: the factor by which its variance grows when neighbours are visits of one patient.

The estimator is our own. It is the cluster-robust variance, with only those pairs of a patient's visits that lie close
enough together to be among the same K neighbours.
"""

import numpy as np
from scipy.spatial.distance import cdist

from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.shortlists import Metric

MIN_ERRORS = 2


def variance_terms(features: Floats, patients: Ints, residuals: Floats, metric: Metric) -> Floats:
    """From all the visits of a sample of one group's patients: the sum of squares, the sum of products of close pairs,
    and the variance that this would have by chance."""
    weighted, is_own = features * metric.coef, patients[:, None] == patients
    distances = cdist(weighted, weighted, "sqeuclidean")
    np.fill_diagonal(distances, -1)
    order = np.argsort(distances, axis=1, kind="stable")
    is_own = np.take_along_axis(is_own, order, axis=1)
    # Another patient's visit stands for all those that were not sampled.
    rank = np.where(is_own, 1, metric.visits / len(patients)).cumsum(axis=1)
    products = (residuals[:, None] * residuals[order] * (is_own & (rank <= metric.neighbors)))[:, 1:]
    return np.array([residuals @ residuals, products.sum(), 2 * (products**2).sum()])


def design_effect(terms: Floats) -> float:
    """From the `variance_terms` of all groups, added up. It is 1 unless the products are clear of chance."""
    squares, products, by_chance = terms
    return 1 + float(products / squares) if products > MIN_ERRORS * np.sqrt(by_chance) else 1.0
