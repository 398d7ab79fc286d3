"""The models behind a doubly robust estimate: who gets which treatment, who is followed up, and with what outcome.

They are fitted apart from every policy's predictor, and each patient is scored by models fitted without her.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import rankdata

from rxspark.evaluation.aipw.scores import MIN_P_OBSERVED, Endpoint, min_propensity
from rxspark.evaluation.design.by_visit import ByVisit, at_treatment
from rxspark.evaluation.design.sample import Sample, is_test
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.nuisance.outcome_model import SPARED, fit_expectations
from rxspark.evaluation.nuisance.probabilities import fit_chances
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.cross_fitting import FOLDS, patient_folds
from rxspark.method.links import Link

# Features are pulled in to this many standard deviations.
REACH = 6.0
# Something rarer than this is not modelled, and gets one chance for all.
MIN_CASES = 10


@dataclass(frozen=True)
class Nuisance(ByVisit):
    """For each visit and treatment: the chance of being given it, and of `survival` under it.

    `expected` and `known` have such a row for the outcome, and then one for each negative control. They hold its
    expected value, and the chance that it is recorded. For the outcome both are among survivors.
    """

    propensity: Floats
    survival: Floats
    expected: Floats
    known: Floats

    def outcome(self, study: Study, sample: Sample) -> Endpoint:
        spread = study.outcome.link.slope(at_treatment(self.expected[:, 0], sample.treatment))
        endpoint = self._target(sample, sample.outcome, self.expected[:, 0], spread)
        return self._among_survivors(sample, replace(endpoint, p_observed=self.known[:, 0]))

    def control(self, sample: Sample, number: int) -> Endpoint:
        endpoint = self._target(sample, sample.controls[:, number], self.expected[:, number + 1], np.ones(len(sample)))
        return replace(endpoint, p_observed=self.known[:, number + 1])

    def loss(self, sample: Sample) -> Endpoint:
        lost = np.where(sample.died, np.nan, sample.lost)
        return self._among_survivors(sample, self._event(sample, lost, 1 - self.known[:, 0]))

    def death(self, sample: Sample) -> Endpoint:
        return self._event(sample, sample.died.astype(float), 1 - self.survival)

    def _event(self, sample: Sample, observed: Floats, risk: Floats) -> Endpoint:
        return self._target(sample, observed, risk, Link.LOGIT.slope(at_treatment(risk, sample.treatment)))

    def _target(self, sample: Sample, observed: Floats, expected: Floats, spread: Floats) -> Endpoint:
        ones, everyone = np.broadcast_to(1.0, expected.shape), np.ones(len(sample), bool)
        spread = spread + (spread.mean() or 1)  # the model may be wrong about who is at risk
        return Endpoint(
            sample.patient, sample.treatment, observed, expected, ones, self.propensity, ones, everyone, spread
        )

    def _among_survivors(self, sample: Sample, endpoint: Endpoint) -> Endpoint:
        """Nobody stands in for the dead. Among the others, Bayes' rule tilts the odds of each treatment."""
        if not sample.died.any():
            return endpoint
        survival = np.maximum(self.survival, MIN_P_OBSERVED)
        joint = self.propensity * survival
        elsewhere = (joint.sum(axis=1, keepdims=True) - joint) / np.maximum(1 - self.propensity, 1e-12)
        return replace(endpoint, tilt=elsewhere.clip(0, 1) / survival, counted=~sample.died)


def design_of(study: Study, sample: Sample, learned: Flags) -> Floats:
    """The features, scaled as among the `learned` visits, and indicators of the current treatment."""
    features = sample.features(sample[learned].learn_encoder(study)).clip(-REACH, REACH)
    return np.column_stack([features, SPARED * (sample.known_current(study)[:, None] == np.arange(study.groups))])


def fit_nuisance(study: Study, sample: Sample, fold: int) -> Nuisance:
    """The models' predictions for the test visits of one of the first five splits."""
    scored, groups = is_test(sample.patient, fold, study.config.seed), study.groups
    values = np.column_stack([sample.outcome, sample.controls]).T
    if scored.all() or not scored.any():
        each, rows = np.ones((scored.sum(), groups)), np.ones((scored.sum(), len(values), groups))
        return Nuisance(0 * each, each, 0 * rows, rows)
    design, check = design_of(study, sample, ~scored), patient_folds(sample.patient, "check")
    expected = [
        fit_expectations(design, sample.treatment, np.where(scored, np.nan, own), groups, check == 0) for own in values
    ]
    expected[0] = study.outcome.clip(expected[0])
    models = _Models(study, sample, design, _prognosis(expected[0]), check, scored)
    everyone = np.ones(len(sample), bool)
    known = [models.chance_of(~sample.lost, ~sample.died)]
    known += [models.chance_of(~np.isnan(own), everyone) for own in sample.controls.T]
    return Nuisance(
        propensity=sample.propensities[scored] if sample.propensities.size else models.propensity(),
        survival=models.chance_of(~sample.died, everyone),
        expected=np.stack(expected, axis=1)[scored],
        known=np.stack(known, axis=1),
    )


def assemble(study: Study, sample: Sample, parts: list[Nuisance]) -> Nuisance:
    folds = [np.flatnonzero(is_test(sample.patient, fold, study.config.seed)) for fold in range(FOLDS)]
    whole = Nuisance.joined(parts)[np.argsort(np.concatenate(folds))]
    if sample.propensities.size:
        return whole
    return replace(whole, propensity=_calibrated(whole.propensity, sample.treatment, sample.known_current(study)))


def _prognosis(expected: Floats) -> Floats:
    """The mean prediction, and each treatment's departure from it, in units of the one that varies most."""
    mean = expected.mean(axis=1, keepdims=True)
    scores = np.column_stack([mean, expected - mean])
    return (scores - scores.mean(axis=0)) / max(scores.std(axis=0).max(), 1e-9 * np.abs(expected).max(), 1e-300)


def _calibrated(propensity: Floats, treatment: Ints, current: Ints) -> Floats:
    """Scale each treatment's chances, so that its weighted visits add up to all who might have had it.

    Chances that were learned from other patients make the weights too heavy on average, and the intervals too wide.
    Those who stay on the treatment and those who come to it are scaled apart.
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


@dataclass(frozen=True)
class _Models:
    """Chances for the `scored` visits, learned from the others. `check` deals those into folds for tuning.

    Bias comes from what predicts the outcome, so the penalty all but spares the `prognosis`.
    """

    study: Study
    sample: Sample
    design: Floats
    prognosis: Floats
    check: Ints
    scored: Flags

    def propensity(self) -> Floats:
        """Most visits renew the current treatment. So first whether it is renewed, then what replaces it."""
        study, treatment, scored = self.study, self.sample.treatment, self.scored
        design, current = np.column_stack([self.design, SPARED / 2 * self.prognosis]), self.sample.known_current(study)

        def chances(labels: Ints, rows: Flags, classes: int) -> Floats:
            return fit_chances(design[rows], labels[rows], self.check[rows], classes)(design[scored])

        renewed, is_current = treatment == current, current[scored, None] == np.arange(study.groups)
        stay = chances(renewed * 1, ~scored & (current >= 0), 2)[:, 1:] * (current[scored, None] >= 0)
        other = chances(treatment, ~scored & ~renewed, study.groups) * ~is_current
        propensity = stay * is_current + (1 - stay) * other / np.maximum(other.sum(axis=1, keepdims=True), 1e-300)
        return propensity * study.can_be_given(self.sample.rows[scored])

    def chance_of(self, flags: Flags, among: Flags) -> Floats:
        """Of something that follows the treatment, under each treatment."""
        rows, groups = among & ~self.scored, self.study.groups
        if min((flags & rows).sum(), (~flags & rows).sum()) < MIN_CASES:
            return np.full((self.scored.sum(), groups), flags[rows].mean() if rows.any() else 1.0)
        base = np.column_stack([self.design, SPARED / 2 * self.prognosis[:, 0], _calendar(self.sample.day)])
        current = self.sample.known_current(self.study)

        def under(treatment: Ints, visits: Flags) -> Floats:
            """The treatment may bear on it, and do so more for a patient with a worse outlook."""
            indicators, prognosis = np.eye(groups)[treatment], self.prognosis[visits]
            outlook = prognosis[:, 0] + at_treatment(prognosis[:, 1:], treatment)
            terms = indicators, indicators * outlook[:, None] / 2, outlook / 2, treatment == current[visits]
            return np.column_stack([base[visits], SPARED * np.column_stack(terms)])

        model = fit_chances(under(self.sample.treatment[rows], rows), flags[rows] * 1, self.check[rows], 2)
        asked = (under(np.full(self.scored.sum(), group), self.scored) for group in range(groups))
        return np.column_stack([model(own)[:, 1] for own in asked])


def _calendar(day: Floats) -> Floats:
    """Follow-up changes over the years, and thins out towards the latest visits."""
    if np.isnan(day).all():
        return np.empty((len(day), 0))
    place = rankdata(np.where(np.isnan(day), np.nanmedian(day), day)) / len(day)
    return SPARED * np.column_stack([np.maximum(place - knot, 0) / (1 - knot) for knot in (0, 0.5, 0.8, 0.95)])
