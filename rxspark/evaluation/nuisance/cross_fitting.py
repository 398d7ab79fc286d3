"""Cross-fitting the nuisance models (Chernozhukov and others, 2018): each patient's are fitted without her."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rxspark.evaluation.design.by_visit import ByVisit, at_treatment
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.nuisance.design_matrix import CovariateEncoder, design_matrix
from rxspark.evaluation.nuisance.ipcw import ObservationData, ObservationModel, calendar_terms
from rxspark.evaluation.nuisance.one_step import leading_columns
from rxspark.evaluation.nuisance.outcome_model import OutcomeData, Prognosis, WithinSites, site_shares
from rxspark.evaluation.nuisance.propensity import TreatmentData, TwoStagePropensity, normalized
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.folds import FOLDS, patient_folds


@dataclass(frozen=True)
class Nuisance(ByVisit):
    """For each visit and treatment: the probability of being given it, and of `survival` under it.

    `mu_hat` and `p_observed` have such a row for the outcome, and then one for each negative control. They hold its
    expected value, and the probability that it is recorded. For the outcome both are among survivors.
    """

    propensity: Floats
    survival: Floats
    mu_hat: Floats
    p_observed: Floats


@dataclass(frozen=True)
class NuisanceModels:
    """One fold's, for one outcome. `outcomes` and `observed` have a model for it, and then for each negative control.

    There is no model of the `propensity` where that is known. `days` are the sample's. A large table updates the
    propensities on the `leading` columns of the design.
    """

    encoder: CovariateEncoder
    days: Floats
    outcomes: list[WithinSites]
    prognosis: Prognosis
    propensity: TwoStagePropensity | None
    survival: ObservationModel
    observed: list[ObservationModel]
    leading: Ints

    @classmethod
    def fit(cls, study: Study, sample: Sample, training: Flags, with_propensity: bool = True) -> "NuisanceModels":
        encoder, groups, treatment = CovariateEncoder.fit(study, sample, training), study.groups, sample.treatment
        covariates, folds = encoder(study, sample), patient_folds(sample.sites.clusters, "check")
        shares, calendar = site_shares(sample.sites, treatment, groups), calendar_terms(sample.day, sample.day)
        outcomes = [
            WithinSites.fit(OutcomeData(covariates, treatment, response, groups, folds == 0), shares)
            for response in np.where(training, np.column_stack([sample.outcome, sample.controls]).T, np.nan)
        ]
        anywhere = study.outcome.clip(outcomes[0].predict(covariates))
        prognosis = Prognosis.from_predictions(anywhere)
        covariates, propensity, leading = replace(covariates, prognosis=prognosis(anywhere)), None, np.arange(0)
        if with_propensity and not sample.propensities.size:
            data = TreatmentData(covariates[training], treatment[training], groups, folds[training])
            propensity = TwoStagePropensity.fit(data)
            if study.share < 1:
                design = design_matrix(data.covariates, groups)
                leading = leading_columns(design, data.treatment, groups, anywhere[training].mean(axis=1))

        def model_of(flags: Flags, rows: Flags) -> ObservationModel:
            visits = covariates[rows], calendar[rows], treatment[rows], flags[rows]
            return ObservationModel.fit(ObservationData(*visits, groups, folds[rows]))

        observed = [model_of(~sample.lost, training & ~sample.died)]
        observed += [model_of(~np.isnan(control), training) for control in sample.controls.T]
        survival = model_of(~sample.died, training)
        return cls(encoder, sample.day, outcomes, prognosis, propensity, survival, observed, leading)

    def leading_design(self, study: Study, visits: Sample) -> Floats:
        return design_matrix(self.encoder(study, visits), study.groups)[:, self.leading]

    def predict(self, study: Study, visits: Sample, shares: Floats | None = None) -> Nuisance:
        """With the `shares` of the visits' sites, or else at an average one."""
        batch, calendar = self.encoder(study, visits), calendar_terms(visits.day, self.days)
        mu_hat = [model.predict(batch, shares) for model in self.outcomes]
        anywhere = self.outcomes[0].predict(batch) if shares is not None and shares.size else mu_hat[0]
        batch, propensity = replace(batch, prognosis=self.prognosis(study.outcome.clip(anywhere))), visits.propensities
        if self.propensity:
            propensity = self.propensity.predict_proba(batch) * study.can_be_given(visits.rows)
        return Nuisance(
            propensity=propensity,
            survival=self.survival.predict_proba(batch, calendar),
            mu_hat=np.stack([study.outcome.clip(mu_hat[0]), *mu_hat[1:]], axis=1),
            p_observed=np.stack([model.predict_proba(batch, calendar) for model in self.observed], axis=1),
        )


class CrossFitted(NamedTuple):
    """For each outcome, the main one first: a fold's `models`, and their `predictions` for its visits."""

    models: list[NuisanceModels]
    predictions: list[Nuisance]


def predict_for_each_outcome(
    study: Study, models: Sequence[NuisanceModels], visits: Sample, shares: Floats | None = None
) -> list[Nuisance]:
    """All share the main outcome's propensities."""
    if not (models and len(visits)):
        each = np.ones((len(visits), study.groups))
        layers = (np.stack([each] * (1 + len(own.extras.controls)), axis=1) for own in (study, *study.others.values()))
        return [Nuisance(0 * each, each, 0 * rows, rows) for rows in layers]
    predicted = [own.predict(*pair, shares) for own, pair in zip(models, visits.by_outcome(study), strict=True)]
    return [replace(each, propensity=predicted[0].propensity) for each in predicted]


def cross_fit(study: Study, sample: Sample, fold: int) -> CrossFitted:
    """For the test visits of one of the first five splits."""
    test = sample.is_test(fold, study.config.seed)
    each = enumerate([] if test.all() else sample.by_outcome(study))
    models = [NuisanceModels.fit(*own, ~test, with_propensity=not place) for place, own in each]
    shares = site_shares(sample.sites, sample.treatment, study.groups)
    return CrossFitted(models, predict_for_each_outcome(study, models, sample[test], shares[test]))


def assemble(study: Study, sample: Sample, parts: list[Nuisance]) -> Nuisance:
    """The folds' predictions, in the order of the sample, with what each site's other patients add to them."""
    folds = [np.flatnonzero(sample.is_test(fold, study.config.seed)) for fold in range(FOLDS)]
    whole, sites, treatment = Nuisance.joined(parts)[np.argsort(np.concatenate(folds))], sample.sites, sample.treatment
    for mu_hat, response in zip(whole.mu_hat.swapaxes(0, 1), [sample.outcome, *sample.controls.T], strict=True):
        mu_hat[:] = sites.with_fixed_effects(mu_hat, response - at_treatment(mu_hat, treatment))
    if sample.propensities.size:
        return whole
    current = sample.known_current(study)
    return replace(
        whole, propensity=normalized(sites.with_habits(whole.propensity, treatment, current), treatment, current)
    )
