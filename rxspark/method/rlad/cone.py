"""Algebra of the second-order cone {x : x[0] ≥ ‖x[1:]‖}, for the interior-point solver."""

from math import inf, sqrt

import numpy as np

from rxspark.method.arrays import Floats


def determinant(x: Floats) -> float:
    """x₀² − ‖x₁‖², positive inside the cone."""
    radius = sqrt(x[1:] @ x[1:])
    return float((x[0] - radius) * (x[0] + radius))


def product(x: Floats, y: Floats) -> Floats:
    """The Jordan product, whose unit is (1, 0, …, 0)."""
    result = x[0] * y + y[0] * x
    result[0] = x @ y
    return result


def quotient(y: Floats, x: Floats) -> Floats:
    """The q for which product(x, q) is y."""
    head = (x[0] * y[0] - x[1:] @ y[1:]) / determinant(x)
    result = (y - head * x) / x[0]
    result[0] = head
    return result


def longest_step(x: Floats, direction: Floats) -> float:
    """How far an inner point can move along a direction before it leaves the cone."""
    size = sqrt(determinant(x))
    unit = x / size
    head = unit[0] * direction[0] - unit[1:] @ direction[1:]
    tail = direction[1:] - (head + direction[0]) / (unit[0] + 1) * unit[1:]
    rate = (sqrt(tail @ tail) - head) / size
    return float(1 / rate) if rate > 0 else inf


def inverse_scaling(primal: Floats, dual: Floats) -> Floats:
    """W⁻¹ for the Nesterov–Todd scaling W, the symmetric matrix with W·dual = W⁻¹·primal."""
    primal_size, dual_size = sqrt(determinant(primal)), sqrt(determinant(dual))
    s, z = primal / primal_size, dual / dual_size
    norm = sqrt(2 * (1 + s @ z))
    head, tail = (s[0] + z[0]) / norm, (z[1:] - s[1:]) / norm
    matrix = np.eye(len(s))
    matrix[0, 0] = head
    matrix[0, 1:] = matrix[1:, 0] = tail
    matrix[1:, 1:] += np.outer(tail, tail / (1 + head))
    return matrix * sqrt(dual_size / primal_size)
