import numpy as np
import pytest

from rxspark.method.rlad import cone

# Both lie inside the cone.
X, Y = np.array([5.0, 3.0, 0.0]), np.array([3.0, -1.0, 2.0])


def test_the_jordan_product_and_its_inverse_by_hand():
    assert cone.determinant(X) == 16
    assert cone.product(X, Y).tolist() == [12, 4, 10]
    np.testing.assert_allclose(cone.quotient(cone.product(X, Y), X), Y)


def test_the_longest_step_ends_on_the_boundary():
    assert cone.leaving_rate(X, np.array([0.0, 0.0, 1.0])) == pytest.approx(1 / 4)
    assert cone.leaving_rate(X, Y) <= 0


def test_the_scaling_takes_both_points_to_one():
    unscale = cone.inverse_scaling(X, Y)
    np.testing.assert_array_equal(unscale, unscale.T)
    np.testing.assert_allclose(np.linalg.solve(unscale, Y), unscale @ X)
