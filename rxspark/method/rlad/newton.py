"""One step of the interior-point method, compiled. At a group's usual size, NumPy's calls cost more than their sums."""

from typing import NamedTuple

import numpy as np

from rxspark.method.arrays import Floats
from rxspark.method.compiling import compiled
from rxspark.method.rlad import cone
from rxspark.method.rlad.cone import combined

STEP_BACK = 0.99


class Point(NamedTuple):
    """An iterate, or a direction between two. The dual a is held as its slacks 1 − a and 1 + a."""

    x: Floats  # β, b and t
    residual: Floats  # rows u and v
    slack: Floats  # rows 1 − a and 1 + a
    s: Floats  # the primal point in the cone
    z: Floats  # the dual point in the cone


class Data(NamedTuple):
    """`columns` is the design, transposed. The cone's point moves by embedding·dx."""

    columns: Floats
    outcome: Floats
    embedding: Floats
    cost: Floats
    cone_weight: float


class System(NamedTuple):
    """The Newton system at one iterate. `factor` is its lower Cholesky factor, and `unscale` the cone's W⁻¹."""

    factor: Floats
    row_weights: Floats
    unscale: Floats
    scaled_embedding: Floats


@compiled
def advance(data: Data, system: System, point: Point) -> float:
    """Move the point by Mehrotra's predictor and corrector, and give its new complementarity."""
    residual, slack, rows = point.residual, point.slack, len(data.outcome)
    fitted, scaled_point = point.x[:-1] @ data.columns, system.unscale @ point.s
    misfit, change = np.empty(rows), np.empty((2, rows))
    for i in range(rows):
        misfit[i] = data.outcome[i] - fitted[i] - residual[0, i] + residual[1, i]
        change[0, i], change[1, i] = -residual[0, i], -residual[1, i]
    predictor = _direction(data, system, point, misfit, change, combined(-1.0, scaled_point, 0.0, scaled_point))
    remaining = 1 - 1 / max(_leaving_rate(point, predictor), 1.0)
    centre = remaining**3 * _complementarity(point) / (2 * rows + data.cone_weight)

    for side in range(2):
        for i in range(rows):
            change[side, i] += (centre - predictor.residual[side, i] * predictor.slack[side, i]) / slack[side, i]
    scaled_ds = system.unscale @ predictor.s
    cone_target = cone.product(scaled_ds, combined(1.0, scaled_point, 1.0, scaled_ds))
    cone_target[0] += data.cone_weight * centre
    cone_change = combined(1.0, cone.quotient(cone_target, scaled_point), -1.0, scaled_point)
    corrector = _direction(data, system, point, misfit, change, cone_change)

    step = STEP_BACK / max(_leaving_rate(point, corrector), STEP_BACK)
    for j in range(len(point.x)):
        point.x[j] += step * corrector.x[j]
        point.s[j] += step * corrector.s[j]
        point.z[j] += step * corrector.z[j]
    for side in range(2):
        for i in range(rows):
            residual[side, i] += step * corrector.residual[side, i]
            slack[side, i] += step * corrector.slack[side, i]
    return _complementarity(point)


@compiled
def _direction(data: Data, system: System, point: Point, misfit: Floats, change: Floats, cone_change: Floats) -> Point:
    """The step that makes this `change` to u and v, and to the scaled cone point, while it restores feasibility."""
    rows, weights = len(misfit), system.row_weights
    target, pull = np.empty(rows), np.empty(rows)
    for i in range(rows):
        target[i] = misfit[i] - change[0, i] + change[1, i]
        pull[i] = weights[i] * target[i] + (point.slack[1, i] - point.slack[0, i]) / 2
    dx = combined(1.0, cone_change @ system.scaled_embedding, 1.0, point.z @ data.embedding)
    from_rows = data.columns @ pull
    for j in range(len(from_rows)):
        dx[j] += from_rows[j]
    dx[-1] -= data.cost[-1]
    _solve(system.factor, dx)

    moved, residual, slack = dx[:-1] @ data.columns, np.empty((2, rows)), np.empty((2, rows))
    for side in range(2):
        for i in range(rows):
            slack[side, i] = (2 * side - 1) * weights[i] * (target[i] - moved[i])
            residual[side, i] = change[side, i] - point.residual[side, i] / point.slack[side, i] * slack[side, i]
    dz = system.unscale @ combined(1.0, cone_change, -1.0, system.scaled_embedding @ dx)
    return Point(dx, residual, slack, data.embedding @ dx, dz)


@compiled
def _solve(factor: Floats, right: Floats) -> None:
    """Forward and back substitution, in place."""
    for i in range(len(right)):
        total = right[i]
        for j in range(i):
            total -= factor[i, j] * right[j]
        right[i] = total / factor[i, i]
    for i in range(len(right) - 1, -1, -1):
        right[i] = solved = right[i] / factor[i, i]
        for j in range(i):
            right[j] -= factor[i, j] * solved


@compiled
def _leaving_rate(point: Point, direction: Point) -> float:
    """One over the longest step that stays within all bounds and cones."""
    rate = max(0.0, cone.leaving_rate(point.s, direction.s), cone.leaving_rate(point.z, direction.z))
    for side in range(2):
        for i in range(point.slack.shape[1]):
            if -direction.residual[side, i] > rate * point.residual[side, i]:
                rate = -direction.residual[side, i] / point.residual[side, i]
            if -direction.slack[side, i] > rate * point.slack[side, i]:
                rate = -direction.slack[side, i] / point.slack[side, i]
    return rate


@compiled
def _complementarity(point: Point) -> float:
    return point.residual[0] @ point.slack[0] + point.residual[1] @ point.slack[1] + point.s @ point.z
