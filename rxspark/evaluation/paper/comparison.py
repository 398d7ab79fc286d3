"""The paper's comparison of ten predictors, on ungrouped visits with the treatment as one more feature."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from rxspark.evaluation.design.sample import Sample, is_held_out
from rxspark.evaluation.design.study import Study
from rxspark.method import tuning
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.baselines import fit_linear
from rxspark.method.knn.neighbors import mean_outcome, nearest
from rxspark.method.rlad.regression import LinearFit
from rxspark.procedure.predictors.learners import BASELINES, Learner, default_learner

METRICS = ("r2", "mse", "mean_ae", "median_ae")
HUBER_GRID = (1.1, 1.35, 2.0)
MAX_VALIDATION_VISITS = 2_000


@dataclass(frozen=True)
class PredictorComparison:
    """Each predictor's METRICS on the test visits, and ungrouped RLAD's coefficients."""

    scores: dict[str, list[float]]
    importance: dict[str, float]


def compare_predictors(study: Study, training: Sample, test: Sample) -> PredictorComparison:
    """Each is tuned on a held-out fifth of the training patients, then fitted to all of them."""
    from sklearn import metrics

    config, groups = study.config, np.arange(len(study.treatments))
    held_out = is_held_out(training.patient, config.seed)
    if held_out.sum() < 2 or (~held_out).sum() < 2 or len(test) < 2:
        return PredictorComparison({}, {})
    encoder = training.learn_encoder(study)
    shares = (training.treatment[:, None] == groups).mean(axis=0)
    spreads = np.sqrt(shares * (1 - shares))
    design, test_design = (
        np.column_stack(
            [part.features(encoder), ((part.treatment[:, None] == groups) - shares) / (spreads + (spreads == 0))]
        )
        for part in (training, test)
    )
    outcome = study.outcome
    learners = {
        "ols": BASELINES["ols_knn"],
        "lasso": replace(BASELINES["lasso"], knn=True),
        "huber": Learner(_fit_huber, HUBER_GRID, knn=True),
        "rlad": default_learner(config.model, outcome, outcome.link),
        "plain": Learner(lambda features, *_: LinearFit(np.ones(features.shape[1]), 0.0), [None], knn=True),
        "cart": BASELINES["cart"],
    }
    predictions, importance = {}, {}
    for name, learner in learners.items():
        own = replace(learner, loss=outcome.loss, thriftily=not config.evaluation.full_refits)
        fit, metric, neighbors = _tuned(own, design, training.outcome, held_out)
        if name != "plain":
            predictions[name] = outcome.clip(fit.predict(test_design))
        if learner.knn:
            nearby = nearest(test_design, design, metric.coef, neighbors)
            predictions[f"{name}_knn".removeprefix("plain_")] = mean_outcome(nearby.outcomes(training.outcome))
        if name == "rlad":
            names = [d.name for d in encoder.dimensions] + [f"treatment={label}" for label in study.treatments]
            importance = dict(zip(names, fit.coef.tolist(), strict=True))

    measures = metrics.r2_score, metrics.mean_squared_error, metrics.mean_absolute_error, metrics.median_absolute_error
    return PredictorComparison(
        {name: [measure(test.outcome, p) for measure in measures] for name, p in predictions.items()}, importance
    )


def _tuned(learner: Learner, features: Floats, outcome: Floats, held_out: Flags) -> tuple[Any, Any, int]:
    """The best fit on its own, the best as a metric, and K for that."""
    fits = [learner.fit(features[~held_out], outcome[~held_out], setting) for setting in learner.grid]
    best = int(
        np.argmin([tuning.regression_error(fit, features[held_out], outcome[held_out], learner.loss) for fit in fits])
    )
    as_metric, neighbors = best, 0

    def knn_errors(places: Ints, visits: int) -> Floats:
        rows, tried = ~held_out | (held_out.cumsum() <= visits), [fits[place] for place in places]
        most = tuning.max_neighbors(int((~held_out).sum()), power=learner.loss)
        return tuning.fold_errors(features[rows], outcome[rows], held_out[rows], tried, most, learner.loss)[:, 1:]

    if learner.knn:
        places = np.arange(len(fits))
        if learner.thriftily and len(fits) > 1:
            places = tuning.thinned(len(fits))
            places = places[[knn_errors(places, tuning.VISITS_TO_COMPARE).min(axis=1).argmin()]]
        errors = knn_errors(places, MAX_VALIDATION_VISITS)
        row, column = divmod(int(errors.argmin()), errors.shape[1])
        as_metric, neighbors = int(places[row]), round((column + 1) / sqrt(1 - held_out.mean()))
    refits = {index: learner.fit(features, outcome, learner.grid[index]) for index in {best, as_metric}}
    return refits[best], refits[as_metric], neighbors


def _fit_huber(features: Floats, outcome: Floats, epsilon: float) -> LinearFit:
    from sklearn.linear_model import HuberRegressor

    center, scale = float(np.median(outcome)), float(outcome.std()) or 1.0
    fit = fit_linear(HuberRegressor(epsilon=epsilon), features, (outcome - center) / scale)
    return LinearFit(fit.coef * scale, center + fit.intercept * scale)
