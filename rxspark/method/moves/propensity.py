"""The R-learner's model of the propensity score: each treatment's probability, given the patient and her current one.

Within each stratum of prior treatment it is a chain of ridge logistic regressions: whether the commonest treatment is
given, then among the rest whether the next is, and so on. That form and the choice of terms are our own.

Rosenbaum and Rubin (1983). The central role of the propensity score in observational studies for causal effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.glm import fit_glm
from rxspark.method.links import Link
from rxspark.method.models import Covariates, PropensityModel
from rxspark.method.pooled.terms import Factor, Term, curved_terms, design, first_splines, spline
from rxspark.method.pooled.wls_data import WlsData, prior_treatment_of
from rxspark.method.rlad.regression import LinearFit

MAX_LINES, MAX_SPLINES, MAX_CURVED = 30, 4, 12
# With fewer visits than this on either side, a choice is given one probability for all.
MIN_VISITS = 15
# The prior variance of a coefficient, on the scale of log odds per standard deviation.
PRIOR_VARIANCE = 1.0


@dataclass(frozen=True)
class PropensityData:
    """The training visits, with an outcome model's prognostic score for each, and that model's terms."""

    visits: WlsData
    prognosis: Floats
    outcome_terms: Sequence[Term] = ()


@dataclass(frozen=True)
class _Basis:
    """The regressions' columns: `terms` of the features, `index_terms` of the standardised prognosis, and the `curved`
    terms that prescribing was found to have."""

    terms: Sequence[Term]
    center: float
    scale: float
    index_terms: Sequence[Term]
    curved: Sequence[Term] = ()

    @classmethod
    def from_training(cls, training: PropensityData) -> "_Basis":
        """Only what bears on the outcome can bias a comparison. So beside the features in which the groups differ, it
        has the prognosis, and the steps and products among the outcome's terms."""
        visits, prognosis = training.visits, training.prognosis
        lines = [Factor(feature) for feature in np.argsort(-_imbalance(visits), kind="stable")[:MAX_LINES].tolist()]
        curved = [term for term in training.outcome_terms if len(term) > 1 or (term and term[0].shape == "step")]
        terms = [*((line,) for line in lines), *first_splines(visits.features, lines, MAX_SPLINES)]
        center, scale, line = float(prognosis.mean()), float(prognosis.std()) or 1.0, Factor(0)
        index_terms = [(line,), *spline((prognosis[:, None] - center) / scale, line)]
        return cls(terms + curved[:MAX_CURVED], center, scale, index_terms)

    def __call__(self, batch: Covariates) -> Floats:
        if batch.prognosis is None:
            raise ValueError("This propensity model needs each visit's prognosis.")
        features, index = batch.features, (batch.prognosis[:, None] - self.center) / self.scale
        return np.hstack([design(features, self.terms), design(index, self.index_terms), design(features, self.curved)])


@dataclass(frozen=True)
class _Chain:
    """One stratum's regressions. Each of the `steps` is a treatment's probability where no earlier one is given."""

    center: Floats
    steps: dict[int, LinearFit | float]

    @classmethod
    def fit(cls, columns: Floats, treatment: Ints) -> "_Chain":
        center, counts, remaining = columns.mean(axis=0), np.bincount(treatment), np.ones(len(treatment), bool)
        steps: dict[int, LinearFit | float] = {}
        for group in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
            received = (treatment[remaining] == group) * 1.0
            steps[group] = share = float(received.mean())
            if min(share, 1 - share) * len(received) >= MIN_VISITS:
                penalty = 1 / (PRIOR_VARIANCE * len(received) * share * (1 - share))
                steps[group] = fit_glm(columns[remaining] - center, received, penalty, Link.LOGIT)
            remaining &= treatment != group
        return cls(center, steps)

    def predict_proba(self, columns: Floats, groups: int) -> Floats:
        propensity, rest, centred = np.zeros((len(columns), groups)), np.ones(len(columns)), columns - self.center
        for group, step in self.steps.items():
            conditional = step.predict(centred) if isinstance(step, LinearFit) else step
            propensity[:, group], rest = rest * conditional, rest * (1 - conditional)
        return propensity


@dataclass(frozen=True)
class StratifiedPropensity(PropensityModel[PropensityData]):
    """`chains` has an entry for each stratum. One without training visits has None, and gets the overall `shares`."""

    basis: _Basis
    chains: tuple[_Chain | None, ...]
    shares: Floats

    @classmethod
    def fit(cls, training: PropensityData) -> "StratifiedPropensity":
        """Fit, search the residuals for steps, bends and products in prescribing, and fit again with any of those."""
        visits = training.visits
        batch = Covariates(visits.features, visits.current, prognosis=training.prognosis)
        strata = [visits.prior_treatment == stratum for stratum in range(visits.strata)]

        def fit_on(basis: _Basis) -> StratifiedPropensity:
            columns = basis(batch)
            chains = (_Chain.fit(columns[rows], visits.group[rows]) if rows.any() else None for rows in strata)
            return cls(basis, tuple(chains), np.bincount(visits.group, minlength=visits.groups) / len(visits))

        model = fit_on(_Basis.from_training(training))
        commonest = np.array([np.bincount(visits.group[rows], minlength=1).argmax() for rows in strata])
        usual = commonest[visits.prior_treatment]
        residuals = (visits.group == usual) - model.predict_proba(batch)[np.arange(len(visits)), usual]
        curved = curved_terms(replace(visits, group=visits.prior_treatment, residuals=residuals), MAX_CURVED)
        return fit_on(replace(model.basis, curved=curved)) if curved else model

    def predict_proba(self, batch: Covariates) -> Floats:
        """Visits × treatments. The batch needs a `prognosis` from the outcome model that gave the training visits'."""
        columns, prior_treatment = self.basis(batch), prior_treatment_of(batch.current, len(self.chains))
        propensity = np.tile(self.shares, (len(columns), 1))
        for stratum, chain in enumerate(self.chains):
            if chain:
                rows = prior_treatment == stratum
                propensity[rows] = chain.predict_proba(columns[rows], len(self.shares))
        return propensity


def fitted_propensity(training: PropensityData) -> Floats:
    """Each training visit's."""
    batch = Covariates(training.visits.features, training.visits.current, prognosis=training.prognosis)
    return StratifiedPropensity.fit(training).predict_proba(batch)


def _imbalance(visits: WlsData) -> Floats:
    """For each feature, the sum of squares between the treatments of a stratum."""

    def between(cells: Ints) -> Floats:
        cells = np.unique(cells, return_inverse=True)[1]
        sums = np.array([np.bincount(cells, column) for column in visits.features.T])
        return sums**2 @ (1 / np.bincount(cells))

    return between(visits.prior_treatment * visits.groups + visits.group) - between(visits.prior_treatment)
