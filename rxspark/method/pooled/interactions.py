"""How each treatment's effect varies with the features, estimated for all treatments together.

Term j's slopes are one common to all treatments, plus departures with the prior N(0, τⱼ²Ω). The τⱼ are
learned from the data (MacKay's updates), so a term that matters to no treatment drops out of all of them,
and a small group learns from the large ones where to look. Ω lets combinations that share a drug class
resemble each other, as far as the marginal likelihood favours that.
"""

from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from rxspark.method.arrays import Floats, Ints
from rxspark.method.pooled.terms import Factor, Term, curved_terms, design, linear_terms, spline

# Terms are screened so that treatments × terms stays near this, unless that leaves fewer than LEAST_TERMS.
MOST_SLOPES = 700
LEAST_TERMS = 4
MOST_SPLINES = 4
LEAST_NOISE = 1e-4
UPDATES = 15
RESEMBLANCES = (0.0, 0.6, 0.95)
DRAWS = 40
# Each τⱼ² is pulled to the mean of all by this share of one treatment's evidence.
PULL = 0.1

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Interactions:
    """`slopes` is treatments × terms. `draws` are departures from it, drawn from the posterior, less their
    mean over the treatments, on which no comparison depends."""

    terms: tuple[Term, ...]
    slopes: Matrix
    draws: tuple[Matrix, ...]

    def predict(self, features: Floats) -> Floats:
        return np.einsum("ij,mj->im", design(features, self.terms), np.array(self.slopes))

    def predict_given(self, features: Floats, group: Ints) -> Floats:
        return np.einsum("ij,ij->i", design(features, self.terms), np.array(self.slopes)[group])

    def variance(self, features: Floats) -> Floats:
        columns, total = design(features, self.terms), np.zeros((len(features), len(self.slopes)))
        for draw in np.array(self.draws):
            total += np.einsum("ij,mj->im", columns, draw) ** 2
        return total / len(self.draws)


def fit_interactions(features: Floats, patients: Ints, group: Ints, residuals: Floats, classes: Floats) -> Interactions:
    """`classes` has a row per treatment, with a 1 for each drug class in it."""
    most = max(LEAST_TERMS, MOST_SLOPES // len(classes))
    terms = [(), *linear_terms(features, group, residuals, most)]
    first = _fit(features, group, residuals, classes, terms)
    left = residuals - first.predict_given(features, group)
    inflation = _design_effect(left, patients, group)
    # Groups that differ in a feature get different lines in it if its true curve bends. A spline lets the fit
    # tell that from an effect, so it goes to the features in which the groups or their slopes differ most.
    imbalance = sum(
        (group == m).sum() * (features[group == m].mean(axis=0) - features.mean(axis=0)) ** 2 for m in np.unique(group)
    )
    uneven = [Factor(feature) for feature in np.argsort(-imbalance).tolist()]
    strongest = [terms[j][0] for j in np.argsort(-np.std(first.slopes, axis=0)) if terms[j]]
    lines = dict.fromkeys(chain.from_iterable(zip(uneven, strongest, strict=False)))
    splines = filter(None, (spline(features, line) for line in lines))
    terms += chain.from_iterable(islice(splines, min(MOST_SPLINES, most // 10)))
    terms += curved_terms(features, group, left, most // 2, inflation)
    return _fit(features, group, residuals, classes, list(dict.fromkeys(terms)), inflation, RESEMBLANCES)


def _design_effect(residuals: Floats, patients: Ints, group: Ints) -> float:
    """How many visits it takes to give one visit's worth of evidence, as a patient's visits are alike."""
    courses = np.unique(np.column_stack([patients, group]), axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(courses, residuals)
    return max(1.0, float(totals @ totals / (residuals @ residuals or 1)))


def _fit(
    features: Floats,
    group: Ints,
    residuals: Floats,
    classes: Floats,
    terms: list[Term],
    inflation: float = 1.0,
    shares: tuple[float, ...] = RESEMBLANCES[1:2],
) -> Interactions:
    groups, unit, columns = len(classes), float(np.sqrt(np.mean(residuals**2))) or 1.0, design(features, terms)
    grams = np.array([columns[group == m].T @ columns[group == m] for m in range(groups)])
    moments = np.array([residuals[group == m] @ columns[group == m] for m in range(groups)]) / unit

    common = classes @ classes.T
    common /= max(common.diagonal().mean(), 1)
    shares = shares if np.triu(common, 1).any() else (0.0,)
    priors = [(1 - share) * np.eye(groups) + share * common for share in shares]
    best = max(
        (_Posterior(grams, moments, prior, len(group), inflation) for prior in priors),
        key=lambda posterior: posterior.evidence,
    )

    normals = np.random.default_rng(0).normal(size=(len(best.mean), DRAWS))
    draws = np.array([best.slopes(draw) for draw in solve_triangular(best.factor, normals).T]) * unit
    draws -= draws.mean(axis=1, keepdims=True)
    return Interactions(tuple(terms), as_tuples(best.slopes(best.mean) * unit), tuple(map(as_tuples, draws)))


class _Posterior:
    """The slopes are root·(U ∘ scales), where U is standard normal a priori. This is U's posterior.

    U's first row is the part that all treatments have alike, and has scales of its own. The outcome's mean
    square must be 1. `noise` is the residuals' variance, times `inflation`.
    """

    def __init__(self, grams: Floats, moments: Floats, prior: Floats, visits: int, inflation: float) -> None:
        groups, width = moments.shape
        self.root = np.column_stack([np.ones(groups), np.linalg.cholesky(prior)])
        moment, rows = (self.root.T @ moments).ravel(), np.array([[1], [groups]])
        gram = np.einsum("ma,mb,mjk->ajbk", self.root, self.root, grams, optimize=True).reshape(len(moment), -1)

        def by_part(values: Floats) -> Floats:
            return np.add.reduceat(values.reshape(-1, width), [0, 1])

        variances, unexplained = np.full((2, width), 0.1 / width), 1.0
        for _ in range(UPDATES):
            self.scales = np.sqrt(variances).repeat(rows.ravel(), axis=0)
            scales, self.noise = self.scales.ravel(), inflation * unexplained
            self.factor = cholesky(gram * np.outer(scales, scales / self.noise) + np.eye(len(scales)))
            self.mean = cho_solve((self.factor, False), moment * scales / self.noise)
            learned = by_part(1 - (dtrtri(self.factor)[0] ** 2).sum(axis=1))
            pull = PULL * learned.mean(axis=1, keepdims=True) / rows
            squares = by_part(self.mean**2) * variances + pull * variances.mean(axis=1, keepdims=True)
            variances = np.maximum(squares / (learned + pull + 1e-12), 1e-12)
            weights = self.mean * scales
            left = visits - 2 * weights @ moment + weights @ gram @ weights
            unexplained = float(np.clip(left / max(visits - learned.sum(), 1), LEAST_NOISE, 1))
        misfit = (visits - weights @ moment) / self.noise + visits / inflation * np.log(self.noise)
        self.evidence = float(-misfit / 2 - np.log(self.factor.diagonal()).sum())

    def slopes(self, standardised: Floats) -> Floats:
        return self.root @ (standardised.reshape(self.scales.shape) * self.scales)


def as_tuples(matrix: Floats) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))
