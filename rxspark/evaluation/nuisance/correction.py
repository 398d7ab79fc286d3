"""Correcting the sample's outcome model within a part of a large table. The step is our own.

The sample's model has the same error in every part. So each part adds a cross-fitted ridge regression of its own
residuals on the features, the sparse ones included. Its noise differs from part to part, and it leaves almost no error
that is linear in them. `one_step` does the like for the propensities, and says why.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve
from scipy.sparse import csr_array

from rxspark.evaluation.design.by_visit import at_treatment
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.nuisance.cross_fitting import Nuisance
from rxspark.evaluation.nuisance.design_matrix import CovariateEncoder, design_matrix
from rxspark.evaluation.nuisance.outcome_model import site_shares
from rxspark.intake.cleaning.sparse import from_cells
from rxspark.method.arrays import Floats, Ints
from rxspark.method.folds import FOLDS, patient_folds

# Only the commonest sparse features take part.
MAX_SPARSE = 2_000


def corrected(study: Study, encoder: CovariateEncoder, visits: Sample, predicted: Nuisance) -> Nuisance:
    """For one outcome and its negative controls."""
    groups, mu_hat, folds = study.groups, predicted.mu_hat.copy(), patient_folds(visits.patient, "correction")
    features = design_matrix(encoder(study, visits), groups), site_shares(visits.sites, visits.treatment, groups)
    dense, sparse = np.column_stack([*features, np.eye(groups)[visits.treatment]]), _sparse(study, visits)
    for own, response in zip(mu_hat.swapaxes(0, 1), [visits.outcome, *visits.controls.T], strict=True):
        coef = ridge_without_each_fold(dense, sparse, response - at_treatment(own, visits.treatment), folds)
        for fold in range(FOLDS):
            rows = folds == fold
            slopes, effects, further = np.split(coef[fold], [dense.shape[1] - groups, dense.shape[1]])
            own[rows] += (dense[rows, :-groups] @ slopes + sparse[rows] @ further)[:, None] + effects
    return replace(predicted, mu_hat=mu_hat)


def ridge_without_each_fold(dense: Floats, sparse: csr_array, residual: Floats, folds: Ints) -> Floats:
    """Folds × columns. The penalty expects the columns together to explain no more than the noise does."""

    def sums(rows: np.ndarray) -> tuple[Floats, Floats]:
        left, right, values = dense[rows], sparse[rows], residual[rows]
        beside = right.T @ left
        gram = np.block([[left.T @ left, beside.T], [beside, (right.T @ right).toarray()]])
        return gram, np.append(values @ left, right.T @ values)

    known, coef = ~np.isnan(residual), []
    gram, products = sums(known)
    penalty = len(gram) * np.maximum(np.diag(gram), 1) / max(known.sum(), 1)
    for own_gram, own_products in (sums(known & (folds == fold)) for fold in range(FOLDS)):
        np.subtract(gram, own_gram, out=own_gram)[np.diag_indices(len(gram))] += penalty
        coef.append(solve(own_gram, products - own_products, overwrite_a=True, assume_a="pos"))
    return np.array(coef)


def _sparse(study: Study, visits: Sample) -> csr_array:
    """Each over its root mean square."""
    values = from_cells(visits.rows["sparse"].tolist(), list(study.features.sparse))
    counts = np.diff(values.indptr)
    values = values[:, np.argsort(-counts, kind="stable")[: min(MAX_SPARSE, np.count_nonzero(counts))]]
    return csr_array(values / np.sqrt((values**2).sum(axis=0) / len(visits)))
