"""Other ways to learn a policy, and to estimate each patient's effect.

PEERS and EVENT_PEERS give a score per test visit and treatment, the lowest being best.
"""

import numpy as np
from econml.dml import CausalForestDML
from econml.metalearners import SLearner, TLearner, XLearner
from econml.policy import DRPolicyForest
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV


def boosting(model=HistGradientBoostingRegressor, **settings):
    defaults = {"learning_rate": 0.05, "max_iter": 600, "max_depth": 5, "min_samples_leaf": 30}
    return model(**defaults | settings, early_stopping=True, random_state=0)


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


def logistic(X, given, y, Q, treatments):
    """Slopes for all and slopes per treatment, under a ridge or a lasso penalty, whichever cross-validates better."""

    def design(features, treatment):
        with_constant = np.column_stack([np.ones(len(features)), features])
        return np.hstack([features, *(with_constant * (treatment == m)[:, None] for m in range(treatments))])

    settings = {"cv": 3, "scoring": "neg_log_loss", "use_legacy_attributes": False, "tol": 1e-3}
    models = [
        LogisticRegressionCV(Cs=np.geomspace(0.001, 0.3, 6), l1_ratios=[0], **settings),
        LogisticRegressionCV(Cs=np.geomspace(0.01, 0.3, 5), l1_ratios=[1], solver="liblinear", **settings),
    ]
    best = max((own.fit(design(X, given), y) for own in models), key=lambda own: own.scores_.mean(axis=0).max())
    return np.column_stack([best.predict_proba(design(Q, np.full(len(Q), m)))[:, 1] for m in range(treatments)])


def boosted_risks(X, given, y, Q, treatments):
    model = boosting(HistGradientBoostingClassifier, categorical_features=[0]).fit(np.column_stack([given, X]), y)
    risks = (model.predict_proba(np.column_stack([np.full(len(Q), m), Q]))[:, 1] for m in range(treatments))
    return np.column_stack(list(risks))


def with_econml(make):
    return lambda X, treated, y, Q: make().fit(y, treated * 1, X=X.to_numpy()).effect(Q.to_numpy())


def gaussian_process(X, treated, y, Q):
    """One for each arm, on at most 1,000 of its patients: a linear part and a smooth one, with fitted scales."""
    X, Q = (((own - X.mean()) / X.std().replace(0, 1)).to_numpy() for own in (X, Q))
    kernel = (
        ConstantKernel() * RBF(np.sqrt(X.shape[1])) + ConstantKernel(0.01) * DotProduct(1, "fixed") + WhiteKernel(0.1)
    )
    arms = (np.flatnonzero(own)[:1000] for own in (~treated, treated))
    without, under = (GaussianProcessRegressor(kernel, normalize_y=True).fit(X[own], y[own]).predict(Q) for own in arms)
    return under - without


def small_boosting():
    return boosting(learning_rate=0.1, max_depth=3, min_samples_leaf=10)


EVENT_PEERS = {"logistic": logistic, "S-learner": boosted_risks, "CausalForestDML": causal_forest}
EFFECT_PEERS = {
    "S-learner": with_econml(lambda: SLearner(overall_model=small_boosting())),
    "T-learner": with_econml(lambda: TLearner(models=small_boosting())),
    "X-learner": with_econml(lambda: XLearner(models=small_boosting(), propensity_model=LogisticRegression(C=0.05))),
    "CausalForestDML": with_econml(
        lambda: CausalForestDML(
            model_y=small_boosting(),
            model_t=LogisticRegression(C=0.05),
            discrete_treatment=True,
            inference=False,
            n_jobs=1,
            random_state=0,
        )
    ),
    "Gaussian process": gaussian_process,
}
PEERS = {
    "S-learner": s_learner,
    "T-learner": t_learner,
    "CausalForestDML": causal_forest,
    "DRPolicyForest": policy_forest,
}
