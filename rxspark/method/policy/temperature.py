"""Choosing ξ, the softmax's inverse temperature: how strongly the randomized policy favours the best treatment.

Each ξ is scored by the direct method, on outcomes imputed for held-out patients. The grid is our own.
"""

import numpy as np

from rxspark.method.arrays import Floats
from rxspark.method.policy.switch_rule import Policy

# ξ is searched over these multiples of 1 / (the typical prediction error).
XI_STEPS = 2.0 ** np.arange(-1, 8)


def xi_grid(typical_error: float) -> Floats:
    return XI_STEPS / (typical_error or 1.0)


def best_xi(grid: Floats, scores: Floats) -> float:
    """Where the held-out patients cannot tell two values apart, the larger keeps closer to the predictions."""
    return float(grid[np.flatnonzero(scores == scores.min())[-1]])


def xi_scores(
    grid: Floats, predicted: Floats, imputed: Floats, higher_is_better: bool, costs: Floats | float = 0.0
) -> Floats:
    """The summed imputed outcome and costs of held-out visits under each ξ, signed so that lower is better."""
    known = ~np.isnan(predicted + imputed)
    rows = known.any(axis=1)
    scores = []
    for xi in grid:
        policy = Policy(True, xi, higher_is_better=higher_is_better, costs=costs)
        preferences = policy.preferences(predicted[rows], known[rows], np.full(rows.sum(), -1))
        scores.append((preferences * (policy.sign * np.nan_to_num(imputed[rows]) + costs)).sum())
    return np.array(scores)
