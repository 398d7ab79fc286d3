"""RLAD on many rows, by folding away those that are far from the fit.

The rows well above a rough fit are replaced by their mean, counted as often as there are such rows, and likewise
those below. As |Σr| ≤ Σ|r|, the folded objective is nowhere above the true one, and it is equal wherever no folded
row has changed sides. So if none has at the folded optimum, that is the true optimum, with the same duality gap.

Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise: computability of squared-error versus
absolute-error estimators.
"""

from math import ceil, hypot
from typing import TYPE_CHECKING

import numpy as np

from rxspark.method.arrays import Floats

if TYPE_CHECKING:
    from rxspark.method.rlad.interior_point import Solution

ROWS_PER_WEIGHT = 8
ROUNDS = 4
# A folded problem that is solved less well than this is solved again whole.
TRUSTED_GAP = 1e-9


def solve(
    features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float, guess: Floats
) -> "Solution":
    """As `interior_point.solve`, for features with orthogonal columns. `guess` has β and then b."""
    from rxspark.method.rlad import interior_point  # it is compiled

    zone = ROWS_PER_WEIGHT * len(guess) + 50
    if len(outcome) > 3 * zone:
        weights = _approach(features, outcome, counts, penalty, offset, guess, zone)
        residuals = _residuals(features, outcome, weights)
        closeness, above = np.abs(residuals) / np.sqrt(_leverage(features)), residuals > 0
        near = closeness <= np.partition(closeness, zone)[zone]
        for _ in range(ROUNDS):
            if 2 * near.sum() > len(near):
                break
            sides = np.array([side * counts for side in (above & ~near, ~above & ~near) if side.any()])
            totals = sides.sum(axis=1)
            solution = interior_point.solve(
                np.vstack([features[near], sides @ features / totals[:, None]]),
                np.append(outcome[near], sides @ outcome / totals),
                np.append(counts[near], totals),
                penalty,
                offset,
                weights,
            )
            if solution.gap > TRUSTED_GAP:
                break
            crossed = ~near & ((_residuals(features, outcome, solution.weights) > 0) != above)
            if not crossed.any():
                return solution
            near |= crossed
    elif counts.max() > 1:  # rows that were folded before slow a cold start down
        solution = interior_point.solve(features, outcome, counts, penalty, offset, guess)
        if solution.gap <= TRUSTED_GAP:
            return solution
    return interior_point.solve(features, outcome, counts, penalty, offset)


def penalty_slopes(weights: Floats, penalty: float, offset: float) -> tuple[Floats, Floats]:
    """The gradient and the Hessian of r·sqrt(offset² + ‖β‖²) in β and b."""
    beta = np.append(weights[:-1], 0)
    length = hypot(offset, float(np.linalg.norm(beta)))
    identity = np.diag(np.append(np.ones(len(beta) - 1), 0))
    return penalty * beta / length, penalty / length * (identity - np.outer(beta / length, beta / length))


def _residuals(features: Floats, outcome: Floats, weights: Floats) -> Floats:
    return outcome - features @ weights[:-1] - weights[-1]


def _leverage(orthogonal: Floats) -> Floats:
    """How freely the fit moves at each row. A row with a rare feature can be far from it and still cross."""
    sizes = np.einsum("ij,ij->j", orthogonal, orthogonal)
    return np.einsum("ij,ij,j->i", orthogonal, orthogonal, 1 / (sizes + 1e-12 * sizes.max())) + 1 / len(orthogonal)


def _approach(
    features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float, weights: Floats, last_zone: int
) -> Floats:
    """A rough fit: Newton steps on Huber's loss, whose quadratic zone shrinks until it holds `last_zone` rows."""
    shares, residuals = counts / counts.sum(), _residuals(features, outcome, weights)
    sample = features[:: ceil(len(outcome) / (4 * last_zone))]
    damping = np.diag(np.append((sample**2).mean(axis=0) + 1e-12, 1)) / 20
    steps = ceil(np.log(len(outcome) / last_zone))

    def cost(residuals: Floats, weights: Floats, width: float) -> float:
        size = np.abs(residuals)
        inner = np.minimum(size, width)
        return shares @ (size - inner + inner**2 / (2 * width)) + penalty * hypot(offset, *weights[:-1])

    for zone in [*np.geomspace(len(outcome) / 2, last_zone, steps + 1).astype(int), last_zone]:
        sizes = np.abs(residuals)
        width = float(np.partition(sizes, zone)[zone])
        if width < 1e-9:
            break
        rows = np.flatnonzero(sizes <= width)[:: ceil(zone / (4 * last_zone))]
        design = np.column_stack([features[rows], np.ones(len(rows))])
        pull = shares * np.clip(residuals / width, -1, 1)
        gradient, hessian = penalty_slopes(weights, penalty, offset)
        hessian += (design.T @ design / len(rows) + damping) * zone / (width * counts.sum())
        step = np.linalg.solve(hessian, np.append(pull @ features, pull.sum()) - gradient)
        move, before = features @ step[:-1] + step[-1], cost(residuals, weights, width)
        for length in 0.4 ** np.arange(8):
            if cost(residuals - length * move, weights + length * step, width) < before:
                residuals, weights = residuals - length * move, weights + length * step
                break
    return weights
