"""Algebra of the second-order cone {x : x[0] ≥ ‖x[1:]‖}, for the interior-point solver. Outside it, results are NaN."""

from math import sqrt

import numpy as np

from rxspark.method.arrays import Floats
from rxspark.method.compiling import compiled


@compiled
def _tails(x: Floats, y: Floats) -> float:
    total = 0.0
    for j in range(1, len(x)):
        total += x[j] * y[j]
    return total


@compiled
def combined(a: float, x: Floats, b: float, y: Floats) -> Floats:
    """a·x + b·y. Written as an expression, each use would be compiled anew."""
    result = np.empty(len(x))
    for j in range(len(x)):
        result[j] = a * x[j] + b * y[j]
    return result


@compiled
def determinant(x: Floats) -> float:
    """x₀² − ‖x₁‖², positive inside the cone."""
    radius = sqrt(_tails(x, x))
    return (x[0] - radius) * (x[0] + radius)


@compiled
def product(x: Floats, y: Floats) -> Floats:
    """The Jordan product, whose unit is (1, 0, …, 0)."""
    result = combined(x[0], y, y[0], x)
    result[0] = x[0] * y[0] + _tails(x, y)
    return result


@compiled
def quotient(y: Floats, x: Floats) -> Floats:
    """The q for which product(x, q) is y."""
    head = (x[0] * y[0] - _tails(x, y)) / determinant(x)
    result = combined(1 / x[0], y, -head / x[0], x)
    result[0] = head
    return result


@compiled
def leaving_rate(x: Floats, direction: Floats) -> float:
    """One over the step along a direction at which an inner point leaves the cone. Not positive if it never does."""
    size = sqrt(determinant(x))
    head = (x[0] * direction[0] - _tails(x, direction)) / size
    tail = combined(1.0, direction, -(head + direction[0]) / (x[0] + size), x)
    return (sqrt(_tails(tail, tail)) - head) / size


@compiled
def inverse_scaling(primal: Floats, dual: Floats) -> Floats:
    """W⁻¹ for the Nesterov–Todd scaling W, the symmetric matrix with W·dual = W⁻¹·primal."""
    primal_size, dual_size = sqrt(determinant(primal)), sqrt(determinant(dual))
    norm = sqrt(2 * (1 + (primal[0] * dual[0] + _tails(primal, dual)) / (primal_size * dual_size)))
    head = (primal[0] / primal_size + dual[0] / dual_size) / norm
    tail = combined(1 / (dual_size * norm), dual, -1 / (primal_size * norm), primal)
    matrix, size = np.empty((len(tail), len(tail))), sqrt(dual_size / primal_size)
    matrix[0, 0] = size * head
    for i in range(1, len(tail)):
        matrix[0, i] = matrix[i, 0] = size * tail[i]
        share = size * tail[i] / (1 + head)
        for j in range(1, len(tail)):
            matrix[i, j] = share * tail[j]
        matrix[i, i] += size
    return matrix
