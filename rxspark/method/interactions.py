"""How each treatment's effect varies with the features, estimated for all treatments together.

Term j's slopes across the treatments have the prior N(0, τⱼ²Ω). The τⱼ are learned from the data (MacKay's
updates), so a term that matters to no treatment drops out of all of them, and a small group learns from the
large ones where to look. Ω lets combinations that share a drug class resemble each other, as far as the
marginal likelihood favours that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.lapack import dtrtri

from rxspark.method.arrays import Floats, Ints
from rxspark.method.terms import Term, curved_terms, design, linear_terms

# Terms are screened so that treatments × terms stays near this, unless that leaves fewer than LEAST_TERMS.
MOST_SLOPES = 700
LEAST_TERMS = 4
UPDATES = 25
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

    def variance(self, features: Floats) -> Floats:
        columns, total = design(features, self.terms), np.zeros((len(features), len(self.slopes)))
        for draw in np.array(self.draws):
            total += np.einsum("ij,mj->im", columns, draw) ** 2
        return total / len(self.draws)


def fit_interactions(features: Floats, patients: Ints, group: Ints, residuals: Floats, classes: Floats) -> Interactions:
    """`classes` has a row per treatment, with a 1 for each drug class in it."""
    most = max(LEAST_TERMS, MOST_SLOPES // len(classes))
    terms = [(), *linear_terms(features, group, residuals, most)]
    first = _fit(features, group, residuals, classes, terms, residuals.std())
    left = residuals - first.predict(features)[np.arange(len(group)), group]
    inflation = _design_effect(left, patients, group)
    terms += curved_terms(features, group, left, most // 2, inflation)
    return _fit(features, group, residuals, classes, terms, residuals.std() * np.sqrt(inflation))


def _design_effect(residuals: Floats, patients: Ints, group: Ints) -> float:
    """How many visits it takes to give one visit's worth of evidence, as a patient's visits are alike."""
    courses = np.unique(np.column_stack([patients, group]), axis=0, return_inverse=True)[1].ravel()
    totals = np.bincount(courses, residuals)
    return max(1.0, float(totals @ totals / (residuals @ residuals or 1)))


def _fit(
    features: Floats, group: Ints, residuals: Floats, classes: Floats, terms: list[Term], noise: float
) -> Interactions:
    groups, noise, columns = len(classes), float(noise) or 1.0, design(features, terms)
    grams = np.array([columns[group == m].T @ columns[group == m] for m in range(groups)])
    moments = np.array([residuals[group == m] @ columns[group == m] for m in range(groups)]) / noise

    common = classes @ classes.T
    common /= max(common.diagonal().mean(), 1)
    shares = RESEMBLANCES if np.triu(common, 1).any() else RESEMBLANCES[:1]
    # Adding 1 throughout gives each term a part that all treatments have alike.
    priors = [1 + (1 - share) * np.eye(groups) + share * common for share in shares]
    best = max((_Posterior(grams, moments, prior) for prior in priors), key=lambda posterior: posterior.evidence)

    normals = np.random.default_rng(0).normal(size=(len(best.mean), DRAWS))
    draws = np.array([best.slopes(draw) for draw in solve_triangular(best.factor, normals).T]) * noise
    draws -= draws.mean(axis=1, keepdims=True)
    return Interactions(tuple(terms), as_tuples(best.slopes(best.mean) * noise), tuple(map(as_tuples, draws)))


class _Posterior:
    """The slopes are root(Ω)·U·diag(τ), where U is standard normal a priori. This is U's posterior."""

    def __init__(self, grams: Floats, moments: Floats, prior: Floats) -> None:
        groups, width = moments.shape
        self.root = np.linalg.cholesky(prior)
        gram = np.einsum("ma,mb,mjk->ajbk", self.root, self.root, grams, optimize=True).reshape(groups * width, -1)
        moment = (self.root.T @ moments).ravel()
        variances = np.full(width, 0.1 / width)
        for _ in range(UPDATES):
            self.scales = np.sqrt(variances)
            scales = np.tile(self.scales, groups)
            self.factor = cholesky(gram * np.outer(scales, scales) + np.eye(len(scales)))
            self.mean = cho_solve((self.factor, False), moment * scales)
            learned = (1 - (dtrtri(self.factor)[0] ** 2).sum(axis=1)).reshape(groups, width).sum(axis=0)
            squares = (self.mean.reshape(groups, width) ** 2).sum(axis=0) * variances
            pull = PULL * learned.mean() / groups
            variances = np.maximum((squares + pull * variances.mean()) / (learned + pull + 1e-12), 1e-12)
        self.evidence = float(self.mean @ (moment * scales) / 2 - np.log(self.factor.diagonal()).sum())

    def slopes(self, standardised: Floats) -> Floats:
        return self.root @ standardised.reshape(len(self.root), -1) * self.scales


def as_tuples(matrix: Floats) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))
