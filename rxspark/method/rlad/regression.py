"""Regularised least absolute deviation (RLAD): minimise mean|y − Xβ − b| + r·sqrt(1 + ‖β‖²).

It estimates the conditional median of the outcome, as a linear function of the features. The problem is the paper's.
The unpenalised intercept b is our own addition.

Chen and Paschalidis (2018). Learning optimal personalized treatment rules using robust regression informed K-NN.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import hypot, inf, nan, sqrt
from threading import Lock
from typing import Literal

import numpy as np

from rxspark.errors import RxSparkError
from rxspark.method.arrays import Floats
from rxspark.method.links import Link
from rxspark.method.rlad import folding
from rxspark.method.winsorizing import winsorize

Solver = Literal["interior_point", "cvxpy"]
# cvxpy numbers its variables from one counter, which threads must not share.
_CVXPY = Lock()

CERTIFIED_GAP = 1e-7
# A penalty of zero is solved at this one, which picks the shortest β among the LAD optima.
MIN_PENALTY = 1e-10
# Outcomes further than this many median deviations from the median are winsorised before solving.
FAR_OUTCOME = 1e4


@dataclass(frozen=True)
class LinearFit:
    """β and b. `gap` is the relative duality gap, or NaN where the interior point had no part."""

    coef: Floats
    intercept: float
    gap: float = nan
    fell_back: bool = False
    link: Link = Link.IDENTITY

    def predict(self, features: Floats) -> Floats:
        return self.link.mean(features @ self.coef + self.intercept)


def objective(fit: LinearFit, features: Floats, outcome: Floats, penalty: float) -> float:
    return float(np.abs(outcome - fit.predict(features)).mean() + penalty * sqrt(1 + fit.coef @ fit.coef))


def fit_rlad(
    features: Floats,
    outcome: Floats,
    penalty: float,
    solver: Solver = "interior_point",
    counts: Floats | None = None,
    start: LinearFit | None = None,
) -> LinearFit:
    """Fit RLAD with the paper's r as `penalty` and an unpenalised intercept.

    Each row counts `counts` times, and `start` is a fit that is thought to be close. If the interior point
    cannot certify its answer, cvxpy solves the problem and `fell_back` is set.
    """
    fit_to = partial(_fit, features, counts=np.ones(len(outcome)) if counts is None else counts, solver=solver)
    # Only the sign of a residual matters to the optimum. Winsorising an outlier therefore changes
    # nothing while it stays on its side of the fit, and stops it from swamping the duality gap.
    middle, reach = np.median(outcome), far_outcome(outcome)
    if (far := np.abs(outcome - middle) > reach).any():
        fit = fit_to(winsorize(outcome, (middle - reach, middle + reach)), penalty, start)
        if (np.abs(fit.predict(features[far]) - middle) < reach / 2).all():
            return fit
    return fit_to(outcome, penalty, start)


def far_outcome(outcome: Floats) -> float:
    """The distance from the median beyond which an outcome is an outlier."""
    deviations = np.abs(outcome - np.median(outcome))
    return FAR_OUTCOME * float(np.median(deviations[deviations > 0])) if deviations.any() else inf


def _fit(
    features: Floats, outcome: Floats, penalty: float, start: LinearFit | None, counts: Floats, solver: Solver
) -> LinearFit:
    """Bring the problem to unit size, solve it, and undo the scaling."""
    coef = np.zeros(features.shape[1])
    middle = float(np.median(outcome))
    spread = float(np.abs(outcome - middle).mean())
    varying = (features != features[0]).any(axis=0)
    if spread == 0 or not varying.any():
        return LinearFit(coef, _weighted_median(outcome, counts), gap=0.0)

    means = np.ones(len(outcome)) @ features / len(outcome)
    centred = features - means if varying.all() else (features - means)[:, varying]
    response = (outcome - middle) / spread
    if penalty == 0:
        deviations = centred.std(axis=0)
        fit = _fit(centred / deviations, response, MIN_PENALTY, None, counts, solver)
        fit = replace(fit, coef=fit.coef / deviations)
    else:
        start = start and LinearFit(start.coef[varying] / spread, float(start.predict(means) - middle) / spread)
        fit = _fit_centred(centred, response, counts, penalty, 1 / spread, start, solver)
    coef[varying] = fit.coef * spread
    return replace(fit, coef=coef, intercept=float(middle + spread * fit.intercept - means @ coef))


def _weighted_median(values: Floats, counts: Floats) -> float:
    order = np.argsort(values)
    totals = counts[order].cumsum()
    halves = np.searchsorted(totals, totals[-1] / 2, "left"), np.searchsorted(totals, totals[-1] / 2, "right")
    return float(values[order[list(halves)]].mean())


def _fit_centred(
    features: Floats,
    outcome: Floats,
    counts: Floats,
    penalty: float,
    offset: float,
    start: LinearFit | None,
    solver: Solver,
) -> LinearFit:
    """Minimise mean|y − Xβ − b| + r·sqrt(offset² + ‖β‖²), in units that make ‖β‖ about 1."""
    axes = _principal_axes(features)
    rotated = features @ axes
    ridge, unit = _ridge(rotated, outcome, penalty, offset)
    if solver == "interior_point":
        rotated *= unit
        guess = np.append(start.coef @ axes / unit, start.intercept) if start else np.append(ridge / unit, 0)
        solution = folding.solve(rotated, outcome, counts, penalty * unit, offset / unit, guess)
        if solution.gap <= CERTIFIED_GAP:
            return LinearFit(axes @ solution.weights[:-1] * unit, solution.weights[-1], solution.gap)
    fit = _fit_with_cvxpy(features * unit, outcome, counts, penalty * unit, offset / unit)
    return replace(fit, coef=fit.coef * unit, fell_back=solver != "cvxpy")


def _ridge(orthogonal: Floats, outcome: Floats, penalty: float, offset: float) -> tuple[Floats, float]:
    """Guesses at β and at its length, from the ridge regression whose penalty has the same slope there."""
    variances = np.einsum("ij,ij->j", orthogonal, orthogonal) / len(outcome)
    covariances = outcome @ orthogonal / len(outcome)
    length = shortest = 1 / sqrt(variances.mean())
    for _ in range(10):
        ridge = covariances / (variances + penalty / hypot(offset, length) + 1e-24 * variances.max())
        length = max(shortest, float(np.linalg.norm(ridge)))
    return ridge, length


def _principal_axes(centred: Floats) -> Floats:
    """An orthonormal basis that holds the optimal β.

    The penalty does not change under rotation. On these axes collinear columns become near-zero ones,
    which a Cholesky factorisation tolerates, and a wide design shrinks to as many columns as rows.
    """
    if centred.shape[1] >= len(centred):
        return np.linalg.svd(centred, full_matrices=False)[2].T
    return np.linalg.eigh(centred.T @ centred)[1]


def _fit_with_cvxpy(features: Floats, outcome: Floats, counts: Floats, penalty: float, offset: float) -> LinearFit:
    import cvxpy as cp  # slow to import, and seldom needed

    with _CVXPY:
        coef, intercept = cp.Variable(features.shape[1]), cp.Variable()
        loss = counts @ cp.abs(outcome - features @ coef - intercept) / counts.sum()
        problem = cp.Problem(cp.Minimize(loss + penalty * cp.norm2(cp.hstack([np.array([offset]), coef]))))
        try:
            problem.solve(solver=cp.CLARABEL)
            status = problem.status
        except cp.SolverError:
            status = "solver error"
    if status != cp.OPTIMAL:
        raise RxSparkError(f"cvxpy could not solve RLAD ({status}). Look for features of extreme size.")
    return LinearFit(np.asarray(coef.value), float(intercept.value))
