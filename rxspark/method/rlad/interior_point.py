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
"""

from dataclasses import dataclass
from math import inf, sqrt

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from rxspark.method.arrays import Floats
from rxspark.method.rlad import cone

TARGET_GAP = 1e-10
MAX_ITERATIONS = 100
STEP_BACK = 0.99
# An objective this far below the outcome's spread is an exact fit, and its gap is judged against this.
EXACT_FIT = 1e-5
ROWS_IN_CACHE = 2048


@dataclass(frozen=True)
class Solution:
    """Coefficients with the intercept last, and their relative duality gap."""

    weights: Floats
    gap: float
    iterations: int


@dataclass
class _Point:
    """An iterate, or a direction between two. The dual a is held as its slacks 1 − a and 1 + a."""

    x: Floats  # β, b and t
    residual: Floats  # rows u and v
    slack: Floats  # rows 1 − a and 1 + a
    s: Floats  # the primal point in the cone
    z: Floats  # the dual point in the cone

    def moved(self, direction: "_Point", step: float) -> "_Point":
        return _Point(**{name: value + step * getattr(direction, name) for name, value in vars(self).items()})

    @property
    def dual(self) -> Floats:
        return (self.slack[1] - self.slack[0]) / 2

    @property
    def complementarity(self) -> float:
        return float(np.vdot(self.residual, self.slack) + self.s @ self.z)


class _Problem:
    """The data of one fit, with the objective multiplied by n."""

    def __init__(self, features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float) -> None:
        n, p = features.shape
        self.design = np.ones((n, p + 1), order="F")
        self.design[:, :p] = features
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

    def start(self) -> _Point:
        """A strictly feasible point, with β and a at zero."""
        spread = np.abs(self.outcome).mean()
        x, z = np.zeros(len(self.cost)), np.zeros(len(self.cost))
        x[-1] = max(1.0, spread * self.cone_weight / self.cost[-1]) ** 0.5
        z[0] = self.cost[-1] / self.embedding[0, -1]
        residual = np.maximum([self.outcome, -self.outcome], 0) + spread / 2
        return _Point(x, residual, np.ones_like(residual), self.shift + self.embedding @ x, z)

    def start_near(self, weights: Floats) -> _Point:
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
        return _Point(x, residual, centre / residual, s, z * self.cost[-1] / (self.embedding[:, -1] @ z))

    def gap(self, point: _Point) -> float:
        """The certificate: how far the objective can be above the optimum, relative to its own size.

        It trusts nothing in the iterate: the dual is first made feasible, so weak duality holds.
        """
        r, c, beta = self.penalty, self.offset, point.x[:-2]
        size = beta @ beta
        loss = np.abs(self.outcome - self.design @ point.x[:-1]).sum() / self.total
        primal = loss + r * size / (c + sqrt(c * c + size))
        a = point.dual - self.counts * (point.dual @ self.counts) / (self.counts @ self.counts)
        pull = float(np.linalg.norm((a @ self.design)[:-1])) / self.total
        shrink = max(1.0, np.abs(a).max(), pull / r)
        pull /= shrink
        dual = self.outcome @ a / (self.total * shrink) - c * pull**2 / (r + sqrt(max(r * r - pull**2, 0)))
        return float(max(primal - dual, 0) / max(primal, EXACT_FIT))

    def gram(self, row_weights: Floats) -> Floats:
        """The upper triangle of A'·diag(row_weights)·A, a cache-sized slice at a time."""
        roots = np.sqrt(row_weights)[:, None]
        total = np.zeros((self.design.shape[1],) * 2, order="F")
        for start in range(0, len(roots), ROWS_IN_CACHE):
            rows = slice(start, start + ROWS_IN_CACHE)
            total = dsyrk(1.0, self.design[rows] * roots[rows], 1.0, total, trans=True, overwrite_c=True)
        return total


class _Newton:
    """The Newton system at one iterate, factorised once for the predictor and the corrector."""

    def __init__(self, problem: _Problem, point: _Point) -> None:
        self.problem, self.point = problem, point
        self.ratio = point.residual / point.slack
        self.row_weights = 1 / (self.ratio[0] + self.ratio[1])
        self.unscale = cone.inverse_scaling(point.s, point.z)
        self.scaled_point = self.unscale @ point.s
        self.scaled_embedding = self.unscale @ problem.embedding
        matrix = self.scaled_embedding.T @ self.scaled_embedding
        matrix[:-1, :-1] += problem.gram(self.row_weights)
        self.factor = _cholesky(matrix)
        self.misfit = problem.outcome - problem.design @ point.x[:-1] - point.residual[0] + point.residual[1]

    def direction(self, bound_change: Floats, cone_change: Floats) -> _Point:
        """The step that changes u, v and the scaled cone point as asked, while it restores feasibility."""
        problem, point = self.problem, self.point
        target = self.misfit - bound_change[0] + bound_change[1]
        right = self.scaled_embedding.T @ cone_change + problem.embedding.T @ point.z - problem.cost
        right[:-1] += (self.row_weights * target + point.dual) @ problem.design
        dx = dpotrs(self.factor, right)[0]
        da = self.row_weights * (target - problem.design @ dx[:-1])
        slack = np.array([-da, da])
        dz = self.unscale @ (cone_change - self.scaled_embedding @ dx)
        return _Point(dx, bound_change - self.ratio * slack, slack, problem.embedding @ dx, dz)

    def longest_step(self, direction: _Point) -> float:
        point = self.point
        rate = -min((direction.residual / point.residual).min(), (direction.slack / point.slack).min())
        return min(
            float(1 / rate) if rate > 0 else inf,
            cone.longest_step(point.s, direction.s),
            cone.longest_step(point.z, direction.z),
        )

    def next_point(self) -> _Point:
        point, weight = self.point, self.problem.cone_weight
        predictor = self.direction(-point.residual, -self.scaled_point)
        remaining = 1 - min(1.0, self.longest_step(predictor))
        centre = remaining**3 * point.complementarity / (point.residual.size + weight)

        scaled_ds = self.unscale @ predictor.s
        cone_target = -cone.product(scaled_ds, -self.scaled_point - scaled_ds)
        cone_target[0] += weight * centre
        corrector = self.direction(
            (centre - predictor.residual * predictor.slack) / point.slack - point.residual,
            cone.quotient(cone_target, self.scaled_point) - self.scaled_point,
        )
        return point.moved(corrector, min(1.0, STEP_BACK * self.longest_step(corrector)))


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
    best = Solution(point.x[:-1], inf, 0)
    for iteration in range(1, MAX_ITERATIONS + 1):
        try:
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                point = _Newton(problem, point).next_point()
        except (ArithmeticError, ValueError):  # rounding reached the boundary: the gap says if that matters
            break
        progress = point.complementarity / problem.total
        if progress < 1e-5 * np.abs(outcome).mean():
            gap = problem.gap(point)
            if gap < best.gap:
                best = Solution(point.x[:-1], gap, iteration)
            if gap < TARGET_GAP or progress < 1e-18:
                break
    return best
