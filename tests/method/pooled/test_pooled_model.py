import numpy as np

from rxspark.method.folds import FOLDS
from rxspark.method.models import Covariates
from rxspark.method.pooled.interactions import Interactions
from rxspark.method.pooled.pooled_model import PooledModel, agreement, knn_share
from rxspark.method.pooled.terms import Factor
from rxspark.method.trees import Boosted, Tree

N = 3000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(N, 8)), RNG.normal(0, 0.5, N)


def test_the_parts_add_up_and_a_training_visit_takes_the_trees_of_its_fold():
    def steps(column):
        """Fold k's trees add k where the column is positive."""
        trees = (Tree((column, -1, -1), (0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 0, k)) for k in range(FOLDS))
        return tuple(Boosted((tree,)) for tree in trees)

    # The second treatment, which holds the one class, adds 3x. The inputs of the effect trees are x and that class.
    slopes = Interactions(((Factor(0),),), ((0.0,), (3.0,)), (((0.0,), (0.0,)),))
    model = PooledModel((2.0,), 10.0, steps(0), slopes, None, steps(1), ((0.0,), (1.0,)), offsets=(0.0, 100.0, 200.0))
    features, current = np.array([[1.0], [-1.0]]), np.array([0, 1])
    mean, variance = model.predict(Covariates(features, current))
    np.testing.assert_allclose(mean, [[114, 119], [208, 207]])
    np.testing.assert_allclose(variance.sum(axis=1), np.var(range(FOLDS), ddof=1))
    residuals = model.residuals(
        Covariates(features, current), np.array([4, 1]), np.array([1, 1]), np.array([130.0, 200.0])
    )
    np.testing.assert_allclose(residuals, [130 - (112 + 4 + 3 + 4), 200 - (208 - 3 + 1)])


def test_knn_counts_as_far_as_validation_bears_it_out():
    assert knn_share(agreement(X[:, 0], 1.2 * X[:, 0] + NOISE)) == 1
    assert knn_share(agreement(X[:, 0], 0.6 * X[:, 0] + NOISE)) == 0.5
    assert knn_share(agreement(X[:, 0], NOISE)) == 0
    assert knn_share(agreement(np.array([np.nan]), np.ones(1))) == 0
