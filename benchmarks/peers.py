"""Other ways to learn a policy. Each gives a score per test visit and treatment, the lowest being best."""

import numpy as np
from econml.dml import CausalForestDML
from econml.policy import DRPolicyForest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression


def boosting(**settings):
    defaults = {"learning_rate": 0.05, "max_iter": 600, "max_depth": 5, "min_samples_leaf": 30}
    return HistGradientBoostingRegressor(**defaults | settings, early_stopping=True, random_state=0)


def s_learner(X, given, y, Q, treatments):
    model = boosting(categorical_features=[0]).fit(np.column_stack([given, X]), y)
    return np.column_stack([model.predict(np.column_stack([np.full(len(Q), m), Q])) for m in range(treatments)])


def t_learner(X, given, y, Q, treatments):
    models = (boosting(max_depth=3).fit(X[given == m], y[given == m]) for m in range(treatments))
    return np.column_stack([model.predict(Q) for model in models])


def causal_forest(X, given, y, Q, treatments):
    forest = CausalForestDML(
        model_y=boosting(),
        model_t=LogisticRegression(C=0.05),
        discrete_treatment=True,
        n_estimators=100,
        min_samples_leaf=20,
        max_features=1 / 3,
        inference=False,
        n_jobs=1,
        random_state=0,
    ).fit(y, given, X=X)
    return np.column_stack([np.zeros(len(Q)), forest.const_marginal_effect(Q)])


def policy_forest(X, given, y, Q, treatments):
    forest = DRPolicyForest(
        model_regression=boosting(),
        model_propensity=LogisticRegression(C=0.05),
        min_propensity=0.01,
        n_estimators=100,
        min_samples_leaf=50,
        max_features=1 / 3,
        n_jobs=1,
        random_state=0,
    ).fit(-y, given, X=X)
    return -np.column_stack([np.zeros(len(Q)), forest.predict_value(Q)])


PEERS = {
    "S-learner": s_learner,
    "T-learner": t_learner,
    "CausalForestDML": causal_forest,
    "DRPolicyForest": policy_forest,
}
