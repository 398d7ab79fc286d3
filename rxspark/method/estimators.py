"""The executors' kernels as scikit-learn estimators. They need no Spark, and take X as it is given."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import validation

from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.neighbors import Neighbors, mean_outcome, nearest
from rxspark.method.rlad.regression import Solver, fit_rlad, objective


def _validate(estimator: BaseEstimator, *data: ArrayLike, **options: Any) -> Any:
    # scikit-learn 1.6 turned the method into a function.
    check = getattr(validation, "validate_data", None) or type(estimator)._validate_data
    return check(estimator, *data, dtype=np.float64, **options)


class RLADRegressor(RegressorMixin, BaseEstimator):
    """Robust linear regression that minimises mean|y − Xβ − b| + penalty·sqrt(1 + ‖β‖²).

    This is regularised least absolute deviation, as in Chen and Paschalidis (2018). It estimates the conditional median
    of y.

    Parameters
    ----------
    penalty : the paper's r.
    solver : "interior_point", or "cvxpy" for the reference solver.

    Attributes
    ----------
    coef_, intercept_ : β and b.
    objective_ : the minimum.
    duality_gap_ : the relative gap that certifies it, or NaN if cvxpy found it.
    """

    coef_: Floats
    intercept_: float

    def __init__(self, penalty: float = 0.01, solver: Solver = "interior_point") -> None:
        self.penalty = penalty
        self.solver = solver

    def fit(self, X: ArrayLike, y: ArrayLike) -> "RLADRegressor":
        """Find the coefficients. An outlier among the outcomes does not move them.

        Parameters
        ----------
        X : array of shape (rows, features)
        y : array of shape (rows,)

        Returns
        -------
        self

        Examples
        --------
        >>> from rxspark import RLADRegressor
        >>> X, y = [[0], [1], [2], [3], [4]], [0, 2, 4, 6, 100]
        >>> RLADRegressor().fit(X, y).coef_.round(3)
        array([2.])
        """
        if not (isinstance(self.penalty, Real) and 0 <= self.penalty < np.inf):
            raise ValueError(f"penalty must be a finite number, 0 or more, not {self.penalty!r}.")
        if self.solver not in ("interior_point", "cvxpy"):
            raise ValueError(f'solver must be "interior_point" or "cvxpy", not {self.solver!r}.')
        features, outcome = _validate(self, X, y, y_numeric=True)
        outcome = outcome.astype(np.float64)
        fit = fit_rlad(features, outcome, self.penalty, self.solver)
        if fit.fell_back:
            message = "The interior point could not certify its answer, so cvxpy solved the problem."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.coef_, self.intercept_, self.duality_gap_ = fit.coef, fit.intercept, fit.gap
        self.objective_ = objective(fit, features, outcome, self.penalty)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict by the linear fit.

        Parameters
        ----------
        X : array of shape (rows, features)

        Returns
        -------
        array of shape (rows,)

        Examples
        --------
        >>> from rxspark import RLADRegressor
        >>> X, y = [[0], [1], [2], [3], [4]], [0, 2, 4, 6, 100]
        >>> RLADRegressor().fit(X, y).predict([[5]]).round(3)
        array([10.])
        """
        validation.check_is_fitted(self)
        return _validate(self, X, reset=False) @ self.coef_ + self.intercept_


class WeightedKNNRegressor(RegressorMixin, BaseEstimator):
    """The mean outcome of the nearest rows under the distance Σ coefⱼ²(xⱼ − zⱼ)², found exactly.

    This is the K-NN of Chen and Paschalidis (2018). It estimates the conditional mean of y.
    Of equally distant rows the earlier one wins. With fewer rows than `n_neighbors`, all are used.

    Parameters
    ----------
    n_neighbors : the paper's K.
    coef : one coefficient per feature, such as `RLADRegressor.coef_`. None weighs all features alike.
    """

    coef_: Floats
    references_: Floats
    outcomes_: Floats

    def __init__(self, n_neighbors: int = 5, coef: ArrayLike | None = None) -> None:
        self.n_neighbors = n_neighbors
        self.coef = coef

    def fit(self, X: ArrayLike, y: ArrayLike) -> "WeightedKNNRegressor":
        """Keep the rows that will be searched.

        Parameters
        ----------
        X : array of shape (rows, features)
        y : array of shape (rows,)

        Returns
        -------
        self

        Examples
        --------
        >>> from rxspark import WeightedKNNRegressor
        >>> knn = WeightedKNNRegressor(2).fit([[0], [1], [9]], [10, 20, 90])
        >>> knn.coef_
        array([1.])
        """
        if not (isinstance(self.n_neighbors, Integral) and self.n_neighbors >= 1):
            raise ValueError(f"n_neighbors must be a whole number, 1 or more, not {self.n_neighbors!r}.")
        features, outcome = _validate(self, X, y, y_numeric=True)
        coef = np.ones(features.shape[1]) if self.coef is None else np.array(self.coef, dtype=np.float64)
        if coef.shape != features.shape[1:] or not np.isfinite(coef).all():
            raise ValueError(f"coef must hold one finite number for each of the {features.shape[1]} features.")
        self.coef_, self.references_, self.outcomes_ = coef, features, outcome.astype(np.float64)
        return self

    def kneighbors(self, X: ArrayLike) -> tuple[Floats, Ints]:
        """Find each row's neighbours, nearest first.

        Parameters
        ----------
        X : array of shape (rows, features)

        Returns
        -------
        distances : array of shape (rows, n_neighbors)
            The square root of the sum, as in scikit-learn.
        indices : array of shape (rows, n_neighbors)
            Their places among the training rows.

        Examples
        --------
        >>> from rxspark import WeightedKNNRegressor
        >>> knn = WeightedKNNRegressor(2).fit([[0], [1], [9]], [10, 20, 90])
        >>> knn.kneighbors([[7]])
        (array([[2., 6.]]), array([[2, 1]]))
        """
        neighbors = self._nearest(X)
        return np.sqrt(neighbors.distances), neighbors.rows

    def predict(self, X: ArrayLike) -> Floats:
        """Predict by the neighbours' mean outcome.

        Parameters
        ----------
        X : array of shape (rows, features)

        Returns
        -------
        array of shape (rows,)

        Examples
        --------
        >>> from rxspark import WeightedKNNRegressor
        >>> knn = WeightedKNNRegressor(2).fit([[0], [1], [9]], [10, 20, 90])
        >>> knn.predict([[7]])
        array([55.])
        """
        return mean_outcome(self._nearest(X).outcomes(self.outcomes_))

    def _nearest(self, X: ArrayLike) -> Neighbors:
        validation.check_is_fitted(self)
        return nearest(_validate(self, X, reset=False), self.references_, self.coef_, self.n_neighbors)
