"""A hierarchical regression for the conditional average treatment effect (CATE), fitted to all treatments together.

Term j's slopes are one common to all treatments, plus departures with the prior N(0, τⱼ²Ω). The τⱼ are
learned from the data, so a term that matters to no treatment drops out of all of them,
and a small group learns from the large ones where to look. Ω lets combinations that share a drug class
resemble each other, as far as the marginal likelihood favours that.

Each current treatment has an offset of its own, so that how ill its patients are is not taken for an effect.

The model is our own. `posterior` fits it by empirical Bayes, with the updates of MacKay (1992).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rxspark.method.arrays import Floats, Ints, Matrix, as_tuples
from rxspark.method.folds import FOLDS, patient_folds
from rxspark.method.pooled.posterior import UPDATES, Posterior
from rxspark.method.pooled.terms import Factor, Term, curved_terms, design, first_splines, linear_terms
from rxspark.method.pooled.wls_data import WlsData

# Terms are screened so that treatments × terms stays near this, unless that leaves fewer than MIN_TERMS.
MAX_SLOPES = 700
MIN_TERMS = 4
MAX_SPLINES = 4
RESEMBLANCES = (0.0, 0.6, 0.95)
# Where the data cannot tell, classes are taken to add up. These are the prior log odds of that.
RESEMBLANCE_ODDS = 3.0
DRAWS = 40
# Each variance that is learned raises the log marginal likelihood by about this much, even on noise.
VARIANCE_COST = 0.03
HELD_OUT_UPDATES = 7


@dataclass(frozen=True)
class Interactions:
    """`slopes` is treatments × terms. `draws` are departures from it, drawn from the posterior, less their
    mean over the treatments, on which no comparison depends."""

    terms: tuple[Term, ...]
    slopes: Matrix
    draws: tuple[Matrix, ...]

    def predict(self, features: Floats) -> Floats:
        return np.einsum("ij,mj->im", design(features, self.terms), np.array(self.slopes))

    def predict_factual(self, features: Floats, group: Ints) -> Floats:
        return np.einsum("ij,ij->i", design(features, self.terms), np.array(self.slopes)[group])

    def variance(self, features: Floats) -> Floats:
        columns, total = design(features, self.terms), np.zeros((len(features), len(self.slopes)))
        for draw in np.array(self.draws):
            total += np.einsum("ij,mj->im", columns, draw) ** 2
        return total / len(self.draws)


@dataclass(frozen=True)
class Prior:
    """`blocks` has a column per term. Its first row is for the common slope, and the others for each treatment's
    departure. Equal entries share a variance. `resemblance` is the part of Ω that comes from shared classes."""

    terms: tuple[Term, ...]
    blocks: Ints
    resemblance: float = 0.0
    inflation: float = 1.0

    @classmethod
    def sparse(cls, terms: Sequence[Term], groups: int, resemblance: float, inflation: float = 1.0) -> "Prior":
        """Each term has its own variances."""
        blocks = np.arange(2 * len(terms)).reshape(2, -1).repeat([1, groups], axis=0)
        return cls(tuple(terms), blocks, resemblance, inflation)


@dataclass(frozen=True)
class Fit:
    """`offsets` has an entry for each prior treatment."""

    interactions: Interactions
    offsets: Floats
    prior: Prior
    evidence: float

    def predict(self, data: WlsData) -> Floats:
        return self.interactions.predict(data.features) + self.offsets[data.prior_treatment, None]

    def predict_factual(self, data: WlsData) -> Floats:
        return self.interactions.predict_factual(data.features, data.group) + self.offsets[data.prior_treatment]

    def refits(self, data: WlsData) -> list["Fit"]:
        """One without each fold of patients, or this fit itself if a fold is empty. They learn their variances anew."""
        return [fit_slopes(data[~fold], self.prior, HELD_OUT_UPDATES) for fold in data.folds] or [self] * FOLDS


def held_out(refits: Sequence[Fit], data: WlsData) -> Floats:
    """Each visit's prediction by the refit that did not see the patient."""
    predicted, folds = np.empty((len(data), data.groups)), patient_folds(data.patients)
    for fold, refit in enumerate(refits):
        predicted[folds == fold] = refit.predict(data[folds == fold])
    return predicted


def fit_interactions(data: WlsData) -> Fit:
    """Search for terms, and fit their slopes under the prior that the data favour."""
    features, group, groups = data.features, data.group, data.groups
    max_terms = max(MIN_TERMS, MAX_SLOPES // groups)
    terms = [(), *linear_terms(data, max_terms)]
    resemblances = RESEMBLANCES if (data.classes.sum(axis=0) > 1).any() else (0.0,)
    fits = (fit_slopes(data, Prior.sparse(terms, groups, resemblance)) for resemblance in resemblances)
    first = max(fits, key=lambda fit: fit.evidence + RESEMBLANCE_ODDS * fit.prior.resemblance)
    remainder = data.minus(first.predict_factual(data))
    inflation = remainder.design_effect()
    # Groups that differ in a feature get different lines in it if its true curve bends. A spline lets the fit
    # tell that from an effect, so it goes to the features in which the groups or their slopes differ most.
    imbalance = sum(
        (group == m).sum() * (features[group == m].mean(axis=0) - features.mean(axis=0)) ** 2 for m in np.unique(group)
    )
    uneven = [Factor(feature) for feature in np.argsort(-imbalance).tolist()]
    strongest = [terms[j][0] for j in np.argsort(-np.std(first.interactions.slopes, axis=0)) if terms[j]]
    lines = dict.fromkeys(chain.from_iterable(zip(uneven, strongest, strict=False)))
    terms += first_splines(features, lines, min(MAX_SPLINES, max_terms // 10))
    terms += (curved := curved_terms(remainder, max_terms // 2, inflation))
    sparse = fit_slopes(data, Prior.sparse(list(dict.fromkeys(terms)), groups, first.prior.resemblance, inflation))

    # Where many features matter a little, or none does, one variance for all their departures serves better.
    alike = np.array([bool(term) and term not in curved for term in sparse.prior.terms])
    blocks = sparse.prior.blocks.copy()
    blocks[1:, alike] = blocks[1:, alike][:, :1]
    dense = fit_slopes(data, replace(sparse.prior, blocks=blocks))
    return max(sparse, dense, key=lambda fit: fit.evidence - VARIANCE_COST * len(np.unique(fit.prior.blocks)))


def fit_slopes(data: WlsData, prior: Prior, updates: int = UPDATES) -> Fit:
    """The slopes are root·U, where U's rows are those of the prior's blocks."""
    group, stratum, weights, groups = data.group, data.prior_treatment, data.weights, data.groups
    unit = float(np.sqrt(np.mean(weights * data.residuals**2))) or 1.0
    columns, outcome = design(data.features, prior.terms), data.residuals / unit
    grams, moments, by_stratum = [], [], []
    for rows in (group == m for m in range(groups)):
        weighted = columns[rows].T * weights[rows]
        grams.append(weighted @ columns[rows])
        moments.append(weighted @ outcome[rows])
        by_stratum.append(weighted @ (stratum[rows, None] == np.arange(data.strata)))

    common = data.classes @ data.classes.T
    common /= max(common.diagonal().mean(), 1)
    resembling = (1 - prior.resemblance) * np.eye(groups) + prior.resemblance * common
    root = np.column_stack([np.ones(groups), np.linalg.cholesky(resembling)])
    moment = (root.T @ moments).ravel()
    gram = np.einsum("ma,mb,mjk->ajbk", root, root, np.array(grams), optimize=True).reshape(len(moment), -1)

    # The offsets come last. They can add up over classes just as effects can, or the effects would be the simpler
    # explanation of them.
    by_class = np.vstack([np.zeros_like(data.classes[:1]), data.classes])[: data.strata]
    offsets = np.hstack([np.eye(data.strata), by_class])
    crossed = np.tensordot(root.T, by_stratum, 1).reshape(len(moment), -1) @ offsets
    among_offsets = offsets.T * np.bincount(stratum, weights, len(offsets)) @ offsets
    gram = np.block([[gram, crossed], [crossed.T, among_offsets]])
    moment = np.append(moment, np.bincount(stratum, weights * outcome, len(offsets)) @ offsets)
    blocks = np.append(prior.blocks, prior.blocks.max() + np.repeat([1, 2], by_class.shape))
    _, first, blocks = np.unique(blocks, return_index=True, return_inverse=True)
    families = np.searchsorted([len(prior.terms), prior.blocks.size], first, "right")
    posterior = Posterior(gram, moment, len(data), blocks, families, prior.inflation, updates)

    def slopes(values: Floats) -> Floats:
        return root @ values[: prior.blocks.size].reshape(groups + 1, -1) * unit

    draws = np.array([slopes(draw) for draw in posterior.departures(DRAWS)])
    draws -= draws.mean(axis=1, keepdims=True)
    interactions = Interactions(prior.terms, as_tuples(slopes(posterior.mean)), tuple(map(as_tuples, draws)))
    return Fit(interactions, offsets @ posterior.mean[prior.blocks.size :] * unit, prior, posterior.evidence)
