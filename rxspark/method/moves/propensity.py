"""Each training visit's chance of each treatment, given the patient and her current treatment."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.glm import fit_glm
from rxspark.method.links import Link
from rxspark.method.pooled.terms import Factor, Term, curved_terms, design, first_splines, spline
from rxspark.method.pooled.wls_data import WlsData

MAX_LINES, MAX_SPLINES, MAX_CURVED = 30, 4, 12
# With fewer visits than this on either side, a choice is given one chance for all.
MIN_VISITS = 15
# The prior variance of a coefficient, on the scale of log odds per standard deviation.
PRIOR_VARIANCE = 1.0


def fit_propensities(visits: WlsData, prognosis: Floats, outcome_terms: Sequence[Term]) -> Floats:
    """Logistic regressions within each origin.

    Only what bears on the outcome can bias a comparison. So beside the features in which the groups differ, they get
    the `prognosis` and the steps and products among the `outcome_terms`. Those that prescribing itself has are added.
    """
    features = visits.features
    lines = [Factor(feature) for feature in np.argsort(-_imbalance(visits), kind="stable")[:MAX_LINES].tolist()]
    terms: list[Term] = [(line,) for line in lines]
    terms += first_splines(features, lines, MAX_SPLINES)
    terms += [term for term in outcome_terms if len(term) > 1 or (term and term[0].shape == "step")][:MAX_CURVED]
    index = ((prognosis - prognosis.mean()) / (prognosis.std() or 1))[:, None]
    columns = np.hstack([design(features, terms), design(index, [(Factor(0),), *spline(index, Factor(0))])])
    chances = _by_origin(columns, visits)

    commonest = np.array(
        [np.bincount(visits.group[visits.prior_treatment == own], minlength=1).argmax() for own in range(visits.strata)]
    )
    usual = commonest[visits.prior_treatment]
    surprise = (visits.group == usual) - chances[np.arange(len(visits)), usual]
    if found := curved_terms(replace(visits, group=visits.prior_treatment, residuals=surprise), MAX_CURVED):
        chances = _by_origin(np.hstack([columns, design(features, found)]), visits)
    return chances


def _imbalance(visits: WlsData) -> Floats:
    """For each feature, the sum of squares between the treatments of an origin."""

    def between(cells: Ints) -> Floats:
        cells = np.unique(cells, return_inverse=True)[1]
        sums = np.array([np.bincount(cells, column) for column in visits.features.T])
        return sums**2 @ (1 / np.bincount(cells))

    return between(visits.prior_treatment * visits.groups + visits.group) - between(visits.prior_treatment)


def _by_origin(columns: Floats, visits: WlsData) -> Floats:
    """First whether the commonest treatment is given, then among the rest whether the next is, and so on."""
    chances = np.zeros((len(visits), visits.groups))
    for prior_treatment in np.unique(visits.prior_treatment):
        rows = np.flatnonzero(visits.prior_treatment == prior_treatment)
        own, given = columns[rows] - columns[rows].mean(axis=0), visits.group[rows]
        counts, open_, rest = np.bincount(given), np.ones(len(rows), bool), np.ones(len(rows))
        for group in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            received = (given[open_] == group) * 1.0
            chance = np.full(len(rows), share := received.mean())
            if min(share, 1 - share) * len(received) >= MIN_VISITS:
                penalty = 1 / (PRIOR_VARIANCE * len(received) * share * (1 - share))
                chance = fit_glm(own[open_], received, penalty, Link.LOGIT).predict(own)
            chances[rows, group], rest = rest * chance, rest * (1 - chance)
            open_ &= given != group
    return chances
