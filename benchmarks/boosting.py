"""Boosted trees on one thread, beside scikit-learn's, as the nuisance models use them."""

from itertools import count

import numpy as np
from measuring import timed
from simulated import prepared
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from rxspark.method.boosting import ROUNDS, fit_early_stopped
from rxspark.method.first_use import compile_loops
from rxspark.simulation.visits import Simulation, simulate


def ours(features, target, classify):
    """The loss rises at the second try."""
    losses = count()
    return fit_early_stopped(features, target, lambda _: next(losses), 1, classify)


def theirs(features, target, classify):
    kind = HistGradientBoostingClassifier if classify else HistGradientBoostingRegressor
    model = kind(max_leaf_nodes=16, min_samples_leaf=30, max_bins=63, early_stopping=False, warm_start=True)
    for rounds in ROUNDS[:2]:
        model.set_params(max_iter=rounds, l2_regularization=float(classify)).fit(features, target)
    return model


if __name__ == "__main__":
    compile_loops()
    for simulation in (Simulation(visits=60_000), Simulation(cohort="hypertension", visits=6_000)):
        study, _, sample, _ = prepared(simulation, simulate(simulation))
        features = sample.features(sample.learn_encoder(study))
        for target, call in ((sample.outcome, "predict"), (sample.treatment, "predict_proba")):
            with threadpool_limits(1):
                (our, one), (their, other) = (timed(fit, features, target, call != "predict") for fit in (ours, theirs))
            apart = np.abs(getattr(one, call)(features) - getattr(other, call)(features)).max()
            print(f"{len(target):,} visits, {call}: {our:.2f} s, {their / our:.1f} times as fast, {apart:.0e} apart")
