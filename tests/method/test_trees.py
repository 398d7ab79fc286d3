import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

from rxspark.method.trees import fit_rate_tree, fit_tree

N = 3000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(N, 8)), RNG.normal(0, 0.5, N)


def test_a_tree_as_data_predicts_as_scikit_learn_does():
    original = DecisionTreeRegressor(max_depth=4, min_samples_leaf=5, random_state=0).fit(X[:500], NOISE[:500])
    np.testing.assert_allclose(fit_tree(X[:500], NOISE[:500], 4, 5).predict(X), original.predict(X))


def test_a_rate_tree_gives_each_leaf_s_rate_over_the_overall_one():
    side = np.repeat([0.0, 1.0], 100)[:, None]
    tree = fit_rate_tree(side, np.arange(200) < 50, 1, 10, np.ones(200))
    assert tree.predict(np.array([[0.0], [1.0]])) == pytest.approx([2, 0.01]), "an empty leaf has a quarter of a flag"
