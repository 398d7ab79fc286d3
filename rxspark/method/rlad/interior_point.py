"""A dense primal-dual interior-point solver for RLAD.

For centred features Z it minimises

    mean|y − Zβ − b| + r·(sqrt(c² + ‖β‖²) − c).

The residual is split as u − v with u, v ≥ 0, and the penalty becomes r·t with t·(t + 2c) ≥ ‖β‖², a
second-order cone. The dual is

    maximise  y'a/n − c·(r − sqrt(r² − ‖Z'a/n‖²))   over   |a| ≤ 1,  Σa = 0,  ‖Z'a/n‖ ≤ r.

Eliminating u, v and a leaves one dense system in (β, b, t) per iteration, as in the Frisch–Newton method.
Steps follow Mehrotra's predictor and corrector. Treating the penalty as a cone, not as a smooth function,
keeps the steps safe when c is tiny and the penalty has a near-kink at β = 0.

A row may stand for several, by its count. It then enters as their sum, and n is the total count.

Joining these parts for RLAD's penalty is our own. The Frisch–Newton method, the steps and the cone's scaling are from:

Portnoy and Koenker (1997). The Gaussian hare and the Laplacian tortoise.
Mehrotra (1992). On the implementation of a primal-dual interior point method.
Nesterov and Todd (1997). Self-scaled barriers and interior-point methods for convex programming.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np
from scipy.linalg.lapack import dpotrf

from rxspark.method.arrays import Floats
from rxspark.method.rlad import cone
from rxspark.method.rlad.newton import Data, Point, System, advance

TARGET_GAP = 1e-10
MAX_ITERATIONS = 100
# An objective this far below the outcome's spread is an exact fit, and its gap is judged against this.
EXACT_FIT = 1e-5
ROWS_IN_CACHE = 2048


@dataclass(frozen=True)
class Solution:
    """Coefficients with the intercept last, and their relative duality gap."""

    weights: Floats
    gap: float
    iterations: int


class _Problem:
    """The data of one fit, with the objective multiplied by n."""

    def __init__(self, features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float) -> None:
        n, p = features.shape
        self.design = np.empty((n, p + 1), order="F")
        self.design[:, :p], self.design[:, p] = features, 1
        self.design *= counts[:, None]
        self.outcome, self.penalty, self.offset = outcome * counts, penalty, offset
        self.counts, self.total = counts, float(counts.sum())
        # The cone's point is shift + embedding·x. Measuring t in units of 1/max(c, 1) keeps it near 1
        # even when c is huge, where the penalty is about ‖β‖²/2c.
        self.unit = unit = max(offset, 1.0)
        self.shift = np.zeros(p + 2)
        self.shift[:2] = offset / unit, -offset / unit
        self.embedding = np.zeros((p + 2, p + 2))
        self.embedding[:2, -1] = (1 + unit**-2) / 2, (1 - unit**-2) / 2
        self.embedding[2:, :p] = np.eye(p)
        self.cost = np.zeros(p + 2)
        self.cost[-1] = self.total * penalty / unit
        # One cone among 2n bounds would be pressed against its curved boundary early, and shorten steps.
        self.cone_weight = max(1.0, min(n / 50, self.cost[-1]))

    def start(self) -> Point:
        """A strictly feasible point, with β and a at zero."""
        spread = np.abs(self.outcome).mean()
        x, z = np.zeros(len(self.cost)), np.zeros(len(self.cost))
        x[-1] = max(1.0, spread * self.cone_weight / self.cost[-1]) ** 0.5
        z[0] = self.cost[-1] / self.embedding[0, -1]
        residual = np.maximum([self.outcome, -self.outcome], 0) + spread / 2
        return Point(x, residual, np.ones_like(residual), self.shift + self.embedding @ x, z)

    def start_near(self, weights: Floats) -> Point:
        """A warm start: the centred point for these weights, as far from the bounds as the typical residual."""
        misfit = self.outcome - self.design @ weights
        centre = max(float(np.median(np.abs(misfit))), 1e-6)
        residual = (
            np.maximum([misfit, -misfit], 0) + centre * (1 + centre / (np.hypot(centre, misfit) + abs(misfit))) / 2
        )
        size, c = weights[:-1] @ weights[:-1], self.offset
        x = np.append(weights, self.unit * size / (c + sqrt(c * c + size)) + centre * self.cone_weight / self.cost[-1])
        s = self.shift + self.embedding @ x
        z = np.append(s[0], -s[1:])
        return Point(x, residual, centre / residual, s, z * self.cost[-1] / (self.embedding[:, -1] @ z))

    def gap(self, point: Point) -> float:
        """The certificate: how far the objective can be above the optimum, relative to its own size.

        It trusts nothing in the iterate: the dual is first made feasible, so weak duality holds.
        """
        r, c, beta = self.penalty, self.offset, point.x[:-2]
        size = beta @ beta
        loss = np.abs(self.outcome - self.design @ point.x[:-1]).sum() / self.total
        primal = loss + r * size / (c + sqrt(c * c + size))
        a = (point.slack[1] - point.slack[0]) / 2
        a -= self.counts * (a @ self.counts) / (self.counts @ self.counts)
        pull = float(np.linalg.norm((a @ self.design)[:-1])) / self.total
        shrink = max(1.0, np.abs(a).max(), pull / r)
        pull /= shrink
        dual = self.outcome @ a / (self.total * shrink) - c * pull**2 / (r + sqrt(max(r * r - pull**2, 0)))
        return float(max(primal - dual, 0) / max(primal, EXACT_FIT))

    def system(self, point: Point) -> System:
        """The Newton system at an iterate, factorised once for the predictor and the corrector."""
        ratio, unscale = point.residual / point.slack, cone.inverse_scaling(point.s, point.z)
        row_weights, scaled = 1 / (ratio[0] + ratio[1]), np.empty_like(unscale)
        scaled[:, :-2], scaled[:, -2:] = unscale[:, 2:], unscale[:, :2] @ self.embedding[:2, -2:]  # unscale·embedding
        roots, matrix = np.sqrt(row_weights)[:, None], scaled.T @ scaled
        for start in range(0, len(roots), ROWS_IN_CACHE):
            rows = slice(start, start + ROWS_IN_CACHE)
            weighted = self.design[rows] * roots[rows]
            matrix[:-1, :-1] += weighted.T @ weighted  # NumPy's product, unlike SciPy's, lets other threads run
        return System(_cholesky(matrix.T).T, row_weights, unscale, scaled)


def _cholesky(matrix: Floats) -> Floats:
    """Factorise, lifting the diagonal only as far as rounding makes necessary."""
    for lift in (0.0, 1e-15, 1e-13, 1e-11, 1e-9):
        factor, failed = dpotrf(matrix + np.diag(lift * matrix.diagonal()) if lift else matrix)
        if not failed:
            return factor
    raise FloatingPointError("the Newton system is singular")


def solve(
    features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float, start: Floats | None = None
) -> Solution:
    """The iterate with the smallest gap. Features and outcome should be centred, and of about unit size."""
    problem = _Problem(features, outcome, counts, penalty, offset)
    point = problem.start() if start is None else problem.start_near(start)
    data = Data(problem.design.T, problem.outcome, problem.embedding, problem.cost, float(problem.cone_weight))
    best, close = Solution(point.x[:-1].copy(), inf, 0), 1e-5 * np.abs(outcome).mean()
    with np.errstate(divide="raise", invalid="raise", over="raise"), suppress(ArithmeticError, ValueError):
        for iteration in range(1, MAX_ITERATIONS + 1):
            progress = advance(data, problem.system(point), point) / problem.total
            if not isfinite(progress):  # like those errors, rounding reached the boundary: the gap says if that matters
                break
            if progress < close:
                gap = problem.gap(point)
                if gap < best.gap:
                    best = Solution(point.x[:-1].copy(), gap, iteration)
                if gap < TARGET_GAP or progress < 1e-18:
                    break
    return best
