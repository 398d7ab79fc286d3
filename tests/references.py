"""Slow, plain versions of the method that the tests compare against."""

import numpy as np


def brute_force(queries, references, coef, k, patients=None):
    """Each query's nearest rows in float64, the earlier row first on a tie, without the patient's own."""
    found = []
    for index, query in enumerate(queries):
        distances = ((references - query) ** 2 * coef**2).sum(axis=1)
        rows = np.argsort(distances, kind="stable")
        if patients:
            rows = rows[patients[1][rows] != patients[0][index]]
        found.append(rows[:k].tolist())
    return found
