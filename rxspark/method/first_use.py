"""A first use of each compiled loop. Run as a program, it fills numba's cache for the processes that come after."""

import numpy as np

from rxspark.method.boosting import fit_early_stopped
from rxspark.method.knn.neighbors import Index
from rxspark.method.rlad.regression import fit_rlad


def compile_loops() -> None:
    features, outcome = np.eye(3), np.arange(3.0)
    index = Index(features, fit_rlad(features, outcome, 0.1).coef + 1)
    index.nearest(features, 1)
    index.means(features, 1, outcome)
    fit_early_stopped(features, outcome, lambda _: 0.0, 0.0)


if __name__ == "__main__":
    compile_loops()
