import cvxpy as cp
import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor

from rxspark.config import PENALTIES
from rxspark.method.estimators import RLADRegressor
from rxspark.method.rlad import interior_point
from rxspark.method.rlad.regression import CERTIFIED_GAP, LinearFit, fit_rlad, objective

SHAPES = {"wide": (20, 63), "square": (30, 30), "two_rows": (2, 3), "one_feature": (50, 1)}
DESIGNS = [*SHAPES, "plain", "collinear", "nearly_collinear", "binary", "repeated_rows", "exact", "noise"]


def problem(design, seed=0):
    rng = np.random.default_rng(seed)
    n, p = SHAPES.get(design, (120, 8))
    X = rng.normal(size=(n, p))
    if design == "collinear":
        X[:, 1], X[:, 2], X[:, 5] = X[:, 0], X[:, 3] + X[:, 4], 3.0
    if design == "nearly_collinear":
        X[:, 1] = X[:, 0] + 1e-9 * rng.normal(size=n)
    if design == "binary":
        X = (X > 0.8) * 1.0
    if design == "repeated_rows":
        X = np.repeat(X[:6], 20, axis=0)
    y = 5 + X @ rng.normal(size=p) * (design != "noise") + rng.standard_t(2, size=n) * (design != "exact")
    return X, (y > 5) * 1.0 if design == "binary" else y


def cvxpy_fit(X, y, penalty):
    """The paper's problem as printed, with none of the package's scaling."""
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = cp.sum(cp.abs(y - X @ coef - intercept)) / len(y)
    cost = loss + penalty * cp.norm(cp.hstack([-coef, np.ones(1)]))
    cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-9, tol_feas=1e-10)
    return LinearFit(coef.value, float(intercept.value))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # Clarabel is asked for all it can give
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("scale", [1e-2, 1, 5e3])
def test_objective_equals_cvxpy(design, scale):
    X, y = problem(design)
    y = y * scale
    for penalty in PENALTIES[::2]:
        ours = objective(fit_rlad(X, y, penalty), X, y, penalty)
        reference = objective(cvxpy_fit(X, y, penalty), X, y, penalty)
        assert ours == pytest.approx(reference, rel=1e-6)
        assert ours <= reference * (1 + 1e-8)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_penalty_and_scale_is_certified_without_the_fallback(design):
    for seed, scale in enumerate([1e-9, 1e-3, 1, 1e4, 1e9]):
        X, y = problem(design, seed)
        for penalty in (0, *PENALTIES, 10):
            fit = fit_rlad(X, y * scale, penalty)
            assert not fit.fell_back
            assert fit.gap <= CERTIFIED_GAP


@pytest.mark.parametrize("seed", range(5))
def test_raw_columns_of_very_different_sizes_are_certified(seed):
    X, y = problem("plain", seed)
    X = X * 10.0 ** np.random.default_rng(seed).integers(-4, 6, X.shape[1]) + 1000
    assert not any(fit_rlad(X, y, penalty).fell_back for penalty in PENALTIES)


def test_a_case_solved_by_hand():
    # The objective is |2 − β| + r·sqrt(1 + β²), whose slope is zero at β = 1/sqrt(r² − 1) if that is below 2.
    X, y = np.array([[-1.0], [1.0]]), np.array([-2.0, 2.0])
    assert fit_rlad(X, y, 0.5).coef[0] == pytest.approx(2)
    assert fit_rlad(X, y, 2.0).coef[0] == pytest.approx(3**-0.5, rel=1e-4)


def test_no_penalty_is_median_regression():
    X, y = problem("plain")
    reference = QuantileRegressor(alpha=0).fit(X, y)
    np.testing.assert_allclose(fit_rlad(X, y, 0).coef, reference.coef_, atol=1e-6)


def test_constant_columns_weigh_nothing_and_twins_weigh_alike():
    coef = fit_rlad(*problem("collinear"), 1e-4).coef
    assert coef[5] == 0
    assert coef[0] == pytest.approx(coef[1], rel=1e-6)


def test_a_constant_outcome_is_its_own_intercept():
    fit = fit_rlad(problem("plain")[0], np.full(120, 7.5), 0.1)
    assert fit.intercept == 7.5
    assert not fit.coef.any()


def test_the_size_of_an_outlier_does_not_matter():
    X, y = problem("plain")
    mild, extreme = y.copy(), y.copy()
    mild[:3], extreme[:3] = 100, 1e15
    np.testing.assert_allclose(fit_rlad(X, extreme, 0.01).coef, fit_rlad(X, mild, 0.01).coef, atol=1e-6)


def test_a_far_outcome_that_the_fit_follows_is_not_pulled_in():
    x = np.append(np.linspace(0, 1, 30), 1e6)
    assert fit_rlad(x[:, None], 3 * x, 1e-4).coef[0] == pytest.approx(3)


def test_the_reference_solver_agrees():
    X, y = problem("collinear")
    fit = fit_rlad(X, y, 0.03, "cvxpy")
    assert not fit.fell_back
    assert objective(fit, X, y, 0.03) == pytest.approx(objective(fit_rlad(X, y, 0.03), X, y, 0.03), rel=1e-6)


def test_an_uncertified_answer_goes_to_cvxpy_with_a_warning(monkeypatch):
    X, y = problem("plain")
    certified = RLADRegressor().fit(X, y)
    monkeypatch.setattr(interior_point, "MAX_ITERATIONS", 3)
    with pytest.warns(ConvergenceWarning, match="cvxpy"):
        rescued = RLADRegressor().fit(X, y)
    assert rescued.objective_ == pytest.approx(certified.objective_, rel=1e-6)
