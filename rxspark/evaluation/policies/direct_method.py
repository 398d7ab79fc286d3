"""The paper's estimate of a policy's value (Chen and Paschalidis, 2018).

It is a direct method: it imputes the outcomes of the treatments not given, and uses no propensities.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.policies.fold_fit import FoldFit
from rxspark.method.arrays import Floats
from rxspark.method.policy.bound import outcome_bound


@dataclass(frozen=True)
class PaperTerms:
    """RLAD+K-NN's on one split. `unimputed` names the treatments that the test visits could not impute."""

    bound: dict[str, float]
    importance: dict[tuple[str, str], float]
    unimputed: set[str]


def imputation(imputer: FoldFit, test: Sample, policies: Mapping[str, Floats]) -> tuple[dict[str, Floats], PaperTerms]:
    """Each test visit's outcome under each policy's probabilities, or NaN if its own outcome is not known."""
    study, model, from_test = imputer.study, imputer.model, imputer.imputed
    assert from_test is not None
    imputed = np.where(np.isnan(from_test), imputer.predicted, from_test)
    imputed = np.where(np.isnan(imputed), test.outcome[:, None], imputed)
    changes = study.can_be_given(test.rows) * (imputed - test.outcome[:, None])
    outcomes = {
        policy: test.outcome + (probabilities * changes).sum(axis=1) for policy, probabilities in policies.items()
    }

    treatments, known = np.array(study.treatments, dtype=object)[imputer.columns], test.has_outcome
    importance = {
        (treatment, dimension.name): float(coefficient)
        for treatment, group in zip(treatments, model.groups, strict=True)
        for dimension, coefficient in zip(model.encoder.dimensions, group.fit.coef, strict=True)
    }
    bound = _bound_terms(study, imputer.predicted[known], imputed[known], model.xi) if known.any() else {}
    unimputed = set(treatments[np.isnan(from_test[known][:, imputer.columns]).any(axis=0)])
    return outcomes, PaperTerms(bound, importance, unimputed)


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
