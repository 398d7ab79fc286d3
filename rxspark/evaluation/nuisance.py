"""The two models behind a doubly robust estimate: who gets which treatment, and with what outcome.

They share nothing with any policy's predictor, and each patient is scored by models fitted without her.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from rxspark.evaluation.sample import Sample, scrambled
from rxspark.evaluation.split import Study
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.tuning import FOLDS

STRENGTHS = (0.001, 0.004, 0.02, 0.1, 1.0, 100.0)
RIDGES = np.logspace(-1, 5, 13)
# Indicators of the current treatment are stretched by this, so that the penalty all but spares them.
SPARED = 10.0
REACH = 6.0


@dataclass(frozen=True)
class Nuisance:
    """For each visit and treatment: the chance of being given it, and the expected outcome under it."""

    propensity: Floats
    outcome: Floats

    def __getitem__(self, rows: Flags) -> "Nuisance":
        return Nuisance(self.propensity[rows], self.outcome[rows])


def nuisance_folds(study: Study, sample: Sample) -> Ints:
    return scrambled(sample.patient, f"nuisance/{study.config.seed}") % FOLDS


def fit_nuisance(study: Study, sample: Sample, fold: int) -> Nuisance:
    """The models' predictions for the visits of one fold."""
    scored, groups = nuisance_folds(study, sample) == fold, len(study.treatments)
    if scored.all() or not scored.any():
        return Nuisance(*np.zeros((2, scored.sum(), groups)))
    encoder = sample[~scored].learn_encoder(study.kinds, study.config.model.min_level_visits)
    features = sample.features(encoder).clip(-REACH, REACH)
    # Without a column of its own the current treatment is the given one, which must not be conditioned on.
    current = np.full(len(sample), -1) if study.current_is_given else sample.current
    design = np.column_stack([features, SPARED * (current[:, None] == np.arange(groups))])
    propensity = sample.propensities[scored]
    if not propensity.size:
        propensity = _propensity(design, sample, current, scored, groups)
    return Nuisance(propensity, _outcome(design, sample, scored, groups))


def assemble(study: Study, sample: Sample, parts: list[Nuisance]) -> Nuisance:
    whole, folds = Nuisance(*np.empty((2, len(sample), len(study.treatments)))), nuisance_folds(study, sample)
    for fold, part in enumerate(parts):
        whole.propensity[folds == fold], whole.outcome[folds == fold] = part.propensity, part.outcome
    return whole


def _propensity(design: Floats, sample: Sample, current: Ints, scored: Flags, groups: int) -> Floats:
    """Most visits renew the current treatment. So first whether it is renewed, then what replaces it."""
    renewed, can_renew = sample.given == current, current >= 0
    check = scrambled(sample.patient, "propensity") % FOLDS == 0
    stay = _classify(design, renewed * 1, ~scored & can_renew, check, scored, 2)[:, 1:] * can_renew[scored, None]
    other = _classify(design, sample.given, ~scored & ~renewed, check, scored, groups)
    is_current = current[scored, None] == np.arange(groups)
    other = np.where(is_current, 0, other)
    return stay * is_current + (1 - stay) * other / np.maximum(other.sum(axis=1, keepdims=True), 1e-300)


def _classify(design: Floats, labels: Ints, known: Flags, check: Flags, scored: Flags, classes: int) -> Floats:
    """Logistic regression, with its penalty weakened for as long as the `check` visits' likelihood rises."""
    from sklearn.linear_model import LogisticRegression

    def probabilities(model: Any, fitted: Flags, asked: Flags) -> Floats:
        result = np.zeros((asked.sum(), classes))
        if len(seen := np.unique(labels[fitted])) < 2:
            result[:, seen] = 1
            return result
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # where treatments separate, the fit runs off to 0 and 1, rightly
            result[:, seen] = model.fit(design[fitted], labels[fitted]).predict_proba(design[asked])
        return result

    best, strength = -np.inf, STRENGTHS[2]
    model, judges = LogisticRegression(warm_start=True, max_iter=200, tol=1e-3), known & check
    for candidate in STRENGTHS if judges.any() else ():
        predicted = probabilities(model.set_params(C=candidate), known & ~check, judges)
        likelihood = np.log(predicted[np.arange(judges.sum()), labels[judges]] + 1e-6).sum()
        if likelihood <= best:
            break
        best, strength = likelihood, candidate
    return probabilities(LogisticRegression(C=strength, max_iter=300), known, scored)


def _outcome(design: Floats, sample: Sample, scored: Flags, groups: int) -> Floats:
    """Ridge regression on all visits, boosted trees on what it leaves, and a ridge per treatment on the rest."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import RidgeCV

    known, asked, given, outcome = design[~scored], design[scored], sample.given[~scored], sample.outcome[~scored]
    if len(known) < 2 * FOLDS:
        return np.full((len(asked), groups), outcome.mean())
    indicators = SPARED * np.eye(groups)
    ridge = RidgeCV(RIDGES).fit(np.column_stack([known, indicators[given]]), outcome)
    left = outcome - ridge.predict(np.column_stack([known, indicators[given]]))
    trees = HistGradientBoostingRegressor(
        max_iter=40, max_depth=3, min_samples_leaf=50, max_bins=63, early_stopping=False, random_state=0
    ).fit(known, left)
    left -= trees.predict(known)
    common = asked @ ridge.coef_[:-groups] + ridge.intercept_ + trees.predict(asked)
    predicted = common[:, None] + SPARED * ridge.coef_[-groups:]
    for group in range(groups):
        if (rows := given == group).sum() >= 2 * FOLDS:
            predicted[:, group] += RidgeCV(RIDGES[4:]).fit(known[rows], left[rows]).predict(asked)
    return predicted
