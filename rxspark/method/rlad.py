"""Regularised least absolute deviation (RLAD): minimise mean|y − Xβ − b| + r·sqrt(1 + ‖β‖²)."""

from dataclasses import dataclass, replace
from math import hypot, nan, sqrt
from typing import Literal

import numpy as np

from rxspark.errors import RxSparkError
from rxspark.method import interior_point
from rxspark.method.arrays import Floats

Solver = Literal["interior_point", "cvxpy"]

CERTIFIED_GAP = 1e-7
# A penalty of zero is solved at this one, which picks the shortest β among the LAD optima.
LEAST_PENALTY = 1e-10
# Outcomes further than this many median deviations from the median are pulled in before solving.
FAR_OUTCOME = 1e4


@dataclass(frozen=True)
class LinearFit:
    """β and b. `gap` is the relative duality gap, or NaN where cvxpy solved the problem."""

    coef: Floats
    intercept: float
    gap: float = nan
    fell_back: bool = False

    def predict(self, features: Floats) -> Floats:
        return features @ self.coef + self.intercept


def objective(fit: LinearFit, features: Floats, outcome: Floats, penalty: float) -> float:
    return float(np.abs(outcome - fit.predict(features)).mean() + penalty * sqrt(1 + fit.coef @ fit.coef))


def fit_rlad(features: Floats, outcome: Floats, penalty: float, solver: Solver = "interior_point") -> LinearFit:
    """Fit RLAD with the paper's r as `penalty` and an unpenalised intercept.

    If the interior point cannot certify its answer, cvxpy solves the problem and `fell_back` is set.
    """
    # Only the sign of a residual matters to the optimum. Pulling in a wild outcome therefore changes
    # nothing while it stays on its side of the fit, and stops it from swamping the duality gap.
    middle = np.median(outcome)
    deviations = np.abs(outcome - middle)
    if deviations.any():
        reach = FAR_OUTCOME * np.median(deviations[deviations > 0])
        far = deviations > reach
        if far.any():
            fit = _fit(features, np.clip(outcome, middle - reach, middle + reach), penalty, solver)
            if (np.abs(fit.predict(features[far]) - middle) < reach / 2).all():
                return fit
    return _fit(features, outcome, penalty, solver)


def _fit(features: Floats, outcome: Floats, penalty: float, solver: Solver) -> LinearFit:
    """Bring the problem to unit size, solve it, and undo the scaling."""
    coef = np.zeros(features.shape[1])
    middle = float(np.median(outcome))
    spread = float(np.abs(outcome - middle).mean())
    varying = features.max(axis=0) > features.min(axis=0)
    if spread == 0 or not varying.any():
        return LinearFit(coef, middle, gap=0.0)

    means = features.mean(axis=0)
    centred = features - means if varying.all() else (features - means)[:, varying]
    response = (outcome - middle) / spread
    if penalty == 0:
        deviations = centred.std(axis=0)
        fit = _fit(centred / deviations, response, LEAST_PENALTY, solver)
        fit = replace(fit, coef=fit.coef / deviations)
    else:
        fit = _fit_centred(centred, response, penalty, 1 / spread, solver)
    coef[varying] = fit.coef * spread
    return replace(fit, coef=coef, intercept=float(middle + spread * fit.intercept - means @ coef))


def _fit_centred(features: Floats, outcome: Floats, penalty: float, offset: float, solver: Solver) -> LinearFit:
    """Minimise mean|y − Xβ − b| + r·sqrt(offset² + ‖β‖²), in units that make ‖β‖ about 1."""
    axes = _principal_axes(features)
    rotated = features @ axes
    unit = _likely_length(rotated, outcome, penalty, offset)
    if solver == "interior_point":
        rotated *= unit
        solution = interior_point.solve(rotated, outcome, penalty * unit, offset / unit)
        if solution.gap <= CERTIFIED_GAP:
            return LinearFit(axes @ solution.weights[:-1] * unit, solution.weights[-1], solution.gap)
    fit = _fit_with_cvxpy(features * unit, outcome, penalty * unit, offset / unit)
    return replace(fit, coef=fit.coef * unit, fell_back=solver != "cvxpy")


def _likely_length(orthogonal: Floats, outcome: Floats, penalty: float, offset: float) -> float:
    """A guess at ‖β‖, from the ridge regression whose penalty has the same slope there."""
    variances = np.einsum("ij,ij->j", orthogonal, orthogonal) / len(outcome)
    covariances = outcome @ orthogonal / len(outcome)
    length = least = 1 / sqrt(variances.mean())
    for _ in range(10):
        ridge = covariances / (variances + penalty / hypot(offset, length) + 1e-24 * variances.max())
        length = max(least, float(np.linalg.norm(ridge)))
    return length


def _principal_axes(centred: Floats) -> Floats:
    """An orthonormal basis that holds the optimal β.

    The penalty does not change under rotation. On these axes collinear columns become near-zero ones,
    which a Cholesky factorisation tolerates, and a wide design shrinks to as many columns as rows.
    """
    if centred.shape[1] >= len(centred):
        return np.linalg.svd(centred, full_matrices=False)[2].T
    return np.linalg.eigh(centred.T @ centred)[1]


def _fit_with_cvxpy(features: Floats, outcome: Floats, penalty: float, offset: float) -> LinearFit:
    import cvxpy as cp  # slow to import, and seldom needed

    coef, intercept = cp.Variable(features.shape[1]), cp.Variable()
    loss = cp.norm1(outcome - features @ coef - intercept) / len(outcome)
    problem = cp.Problem(cp.Minimize(loss + penalty * cp.norm2(cp.hstack([np.array([offset]), coef]))))
    try:
        problem.solve(solver=cp.CLARABEL)
        status = problem.status
    except cp.SolverError:
        status = "solver error"
    if status != cp.OPTIMAL:
        raise RxSparkError(f"cvxpy could not solve RLAD ({status}). Look for features of extreme size.")
    return LinearFit(np.asarray(coef.value), float(intercept.value))
