"""The propensity model of the AIPW scores: who is given which treatment."""

from dataclasses import dataclass

import numpy as np

from rxspark.evaluation.nuisance.design_matrix import design_matrix
from rxspark.evaluation.nuisance.probabilities import Classifier, fit_classifier
from rxspark.method.arrays import Floats, Ints
from rxspark.method.models import Covariates, PropensityModel
from rxspark.method.moves.attrition import MIN_CASES
from rxspark.method.pooled.wls_data import UNPENALIZED


def min_propensity(treatments: int) -> float:
    """Smaller propensities are raised to this."""
    return min(0.01, 0.04 / treatments)


@dataclass(frozen=True)
class TreatmentData:
    """The `covariates` hold a prognosis. `folds` deals the visits into folds for tuning."""

    covariates: Covariates
    treatment: Ints
    groups: int
    folds: Ints


@dataclass(frozen=True)
class TwoStagePropensity(PropensityModel[TreatmentData]):
    """Estimates the propensity score e(x, a), in two stages of our own.

    Most visits renew the current treatment. So first comes its `renewal`, and then its `replacement`.
    """

    groups: int
    renewal: Classifier
    replacement: Classifier

    @classmethod
    def fit(cls, training: TreatmentData) -> "TwoStagePropensity":
        treatment, groups, folds = training.treatment, training.groups, training.folds
        design, current = _design(training.covariates, groups), training.covariates.current
        renewed, treated = treatment == current, current >= 0
        renewal = fit_classifier(design[treated], renewed[treated] * 1, folds[treated], 2)
        return cls(groups, renewal, fit_classifier(design[~renewed], treatment[~renewed], folds[~renewed], groups))

    def predict_proba(self, batch: Covariates) -> Floats:
        design, is_current = _design(batch, self.groups), batch.current[:, None] == np.arange(self.groups)
        stay = self.renewal(design)[:, 1:] * (batch.current[:, None] >= 0)
        other = self.replacement(design) * ~is_current
        return stay * is_current + (1 - stay) * other / np.maximum(other.sum(axis=1, keepdims=True), 1e-300)


def normalized(propensity: Floats, treatment: Ints, current: Ints) -> Floats:
    """Normalise the inverse propensity weights: each treatment's add up to all the visits that might have had it.

    Propensities that were learned from other patients make the weights too heavy on average, and the intervals too
    wide. Those who stay on the treatment and those who come to it are scaled apart, which is our own rule.
    """
    groups = np.arange(propensity.shape[1])
    received, stays = treatment[:, None] == groups, current[:, None] == groups
    for _ in range(3):
        factors, floor = np.ones(propensity.shape), min_propensity(len(groups))
        for part in (stays, ~stays):
            likely = part & (propensity >= floor)
            ratio = ((likely & received) / np.maximum(propensity, floor)).sum(axis=0) / likely.sum(axis=0).clip(1)
            factors = np.where(part & ((likely & received).sum(axis=0) >= MIN_CASES), ratio, factors)
        propensity = propensity * factors
        propensity /= np.maximum(propensity.sum(axis=1, keepdims=True), 1e-300)
    return propensity


def _design(batch: Covariates, groups: int) -> Floats:
    assert batch.prognosis is not None
    return np.column_stack([design_matrix(batch, groups), UNPENALIZED / 2 * batch.prognosis])
