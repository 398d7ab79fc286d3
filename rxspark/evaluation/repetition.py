"""Scoring every policy on one split's test visits."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from rxspark.evaluation.contenders import Rulebook, configured_name, rulebooks
from rxspark.evaluation.nuisance import Nuisance
from rxspark.evaluation.sample import Sample
from rxspark.evaluation.split import Forecaster, Study
from rxspark.evaluation.values import Scores, score, score_modification
from rxspark.method.arrays import Floats, Ints
from rxspark.method.policy import NO_MODEL, Decision, Forecast, outcome_bound


@dataclass
class Repetition:
    """Arrays have one entry per test visit.

    `imputed` is each policy's outcome by the paper's estimate. `choice`, and `predicted` for the treatment
    given, are the configured policy's. `unimputed` names treatments that the test visits could not impute.
    """

    scores: dict[str, Scores] = field(default_factory=dict)
    imputed: dict[str, Floats] = field(default_factory=dict)
    choice: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    predicted: Floats = field(default_factory=lambda: np.empty(0))
    bound: dict[str, float] = field(default_factory=dict)
    importance: dict[tuple[str, str], float] = field(default_factory=dict)
    unimputed: set[str] = field(default_factory=set)
    unfitted: set[str] = field(default_factory=set)


def score_repetition(study: Study, fitted: Mapping[str, Forecaster], test: Sample, nuisance: Nuisance) -> Repetition:
    result, imputer, treatments = Repetition(), fitted["rlad_knn"], np.array(study.treatments, dtype=object)
    forecasts = {name: forecaster.forecast(test) for name, forecaster in fitted.items()}
    imputed = imputer.impute(test)
    result.unfitted = set(np.delete(treatments, list(imputer.groups)))
    result.unimputed = set(treatments[np.isnan(imputed).any(axis=0)]) - result.unfitted
    imputed = np.where(np.isnan(imputed), forecasts["rlad_knn"].predicted, imputed)
    imputed = np.where(np.isnan(imputed), test.outcome[:, None], imputed)

    def impute(probabilities: Floats) -> Floats:
        return test.outcome + (probabilities * (imputed - test.outcome[:, None])).sum(axis=1)

    for name, forecaster in fitted.items():
        forecast, xi = forecasts[name], forecaster.tune_xi(imputer)
        for policy, rulebook in rulebooks(study, forecaster, test, xi):
            decision = rulebook.decide(forecast, test.current)
            result.imputed[policy] = impute(decision.probabilities)
            result.scores[policy] = _score(study, rulebook, forecast, decision, test, nuisance)
            if policy == configured_name(study.config):
                result.choice, result.predicted = decision.choice, forecast.predicted[np.arange(len(test)), test.given]
        if name == "rlad_knn":
            result.bound = _bound_terms(study, forecast.predicted, imputed, xi)
    for policy, probabilities in fixed_policies(study, test).items():
        result.imputed[policy] = impute(probabilities)
    result.importance = {
        (study.treatments[group], dimension.name): float(coefficient)
        for group, trained in imputer.groups.items()
        for dimension, coefficient in zip(imputer.common.encoder.dimensions, trained.fit.coef, strict=True)
    }
    return result


def fixed_policies(study: Study, sample: Sample) -> dict[str, Floats]:
    """The policies that learn nothing. A row of zeros leaves the choice to the clinician."""
    groups = np.arange(len(study.treatments))
    nothing = np.zeros((len(sample), len(groups)))
    current = nothing if study.current_is_given else (sample.current[:, None] == groups) * 1.0
    always = {
        f"always/{name}": np.broadcast_to((groups == group) * 1.0, nothing.shape)
        for group, name in enumerate(study.treatments)
    }
    return {"current": current, "standard_of_care": nothing} | always


def _score(
    study: Study, rulebook: Rulebook, forecast: Forecast, decision: Decision, test: Sample, nuisance: Nuisance
) -> Scores:
    if study.current_is_given:
        return score_modification(lambda start: rulebook.decide(forecast, start).probabilities, test, nuisance)
    return score(decision.probabilities, test, nuisance, unseen=(decision.choice == NO_MODEL) * 1.0)


def _bound_terms(study: Study, predicted: Floats, imputed: Floats, xi: float) -> dict[str, float]:
    """Theorem 2.1 with imputed outcomes for the true ones, against each visit's best treatment.

    It needs lower to be better and nothing negative, so outcomes are turned and shifted where they must be.
    """
    columns = study.candidates & ~np.isnan(predicted).any(axis=0)
    if not columns.any():
        return {}
    predicted, imputed = study.sign * predicted[:, columns], study.sign * imputed[:, columns]
    lowest = min(predicted.min(), imputed.min())
    shift = 0 if lowest >= 0 else 2 ** (np.floor(np.log2(-lowest)) + 1)  # coarse, as the lowest is one patient's
    bound = outcome_bound(predicted + shift, imputed + shift, xi, imputed.argmin(axis=1))
    terms = vars(bound) | {"limit": bound.limit}
    return {name: float(values.mean()) for name, values in terms.items()} | {"xi": xi, "shift": float(shift)}
