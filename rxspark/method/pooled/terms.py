"""Candidate effect modifiers: functions of the features, and a forward search among them, which is our own."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice, product
from math import prod
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import chdtri

from rxspark.method.arrays import Floats
from rxspark.method.encoding import Dimension
from rxspark.method.pooled.wls_data import WlsData

# Standardised features are clipped here, so that an outlier cannot promise an extreme effect.
REACH = 5.0
STEP_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
FINE_QUANTILES = np.linspace(0.025, 0.975, 39)
NEARBY = np.linspace(-0.02, 0.02, 41)
SPLINE_QUANTILES = (0.03, 0.15, 0.32, 0.5, 0.68, 0.85, 0.97)
MAX_CURVED = 30
MAX_SEARCHED = 100
# The family-wise error rate: the probability that the search admits any curved term when there is none.
ALPHA = 0.05


@dataclass(frozen=True)
class Factor:
    """x − knot ("line"), |x − knot| ("vee"), or 1 above the knot and −1 elsewhere ("step")."""

    feature: int
    shape: Literal["line", "vee", "step"] = "line"
    knot: float = 0.0

    def __call__(self, features: Floats) -> Floats:
        return self.of(np.clip(features[:, self.feature], -REACH, REACH)).astype(float, copy=False)

    def of(self, clipped: Floats) -> np.ndarray:
        if self.shape == "step":
            return 2 * (clipped > self.knot).view(np.int8) - 1
        return clipped - self.knot if self.shape == "line" else np.abs(clipped - self.knot)


# A product of factors. The empty one is the intercept.
Term = tuple[Factor, ...]


def design(features: Floats, terms: Sequence[Term], dtype: type = float) -> Floats:
    """Neighbouring terms often share a feature, whose values lie far apart in memory. So it is read once."""
    columns: Floats = np.empty((len(terms), len(features)), dtype)
    clipped = lru_cache(2)(lambda feature: np.clip(features[:, feature], -REACH, REACH))
    for index, term in enumerate(terms):
        columns[index] = prod(factor.of(clipped(factor.feature)) for factor in term)
    return np.ascontiguousarray(columns.T)


def term_name(term: Term, dimensions: Sequence[Dimension]) -> str:
    """A term in the features' own names and units."""

    def name(factor: Factor) -> str:
        dimension = dimensions[factor.feature]
        knot = f"{factor.knot * dimension.scale + dimension.center:.4g}"
        forms = {"line": dimension.name, "vee": f"|{dimension.name} - {knot}|", "step": f"({dimension.name} > {knot})"}
        return forms[factor.shape]

    return " with ".join(map(name, term)) or "(every patient)"


def linear_terms(data: WlsData, max_terms: int) -> list[Term]:
    """The features whose slopes, taken one at a time, differ most between the groups. The strongest is first."""
    terms: list[Term] = [(Factor(feature),) for feature in range(data.features.shape[1])]
    scores = _Slopes(design(data.features, terms), data).explained(data.residuals)[1]
    return [terms[index] for index in np.argsort(-scores, kind="stable")[:max_terms]]


def spline(features: Floats, line: Factor) -> list[Term]:
    """The terms that let a feature's line bend at its quantiles, or none if it has just two values."""
    values = line(features)
    knots = np.unique(np.quantile(values, SPLINE_QUANTILES)).tolist() if len(np.unique(values)) > 2 else []
    return [(replace(line, shape="vee", knot=knot),) for knot in knots]


def first_splines(features: Floats, lines: Iterable[Factor], max_lines: int) -> list[Term]:
    """The terms of the first `max_lines` lines that can have a spline."""
    return list(chain.from_iterable(islice(filter(None, (spline(features, line) for line in lines)), max_lines)))


def curved_terms(data: WlsData, max_terms: int, inflation: float = 1.0) -> list[Term]:
    """Steps, bends and products of two features that have a clear slope, or clearly different ones by group.

    They are taken one at a time, for as long as the best passes a chi-squared test with Bonferroni's correction.
    `inflation` widens the test for residuals that are not independent.
    """
    features, lines = data.features, [term[0] for term in linear_terms(data, MAX_SEARCHED)]
    bends, steps, halves = list[Term](), list[Term](), []
    for line in lines:
        values = line(features)
        middle, knots = float(np.median(values)), np.unique(np.quantile(values, STEP_QUANTILES)).tolist()
        halves.append(Factor(line.feature, "step", middle))
        if len(np.unique(values)) > 2:
            bends += [(line, line), (Factor(line.feature, "vee", middle),)]
            steps += [(Factor(line.feature, "step", knot),) for knot in knots]

    first, second = np.triu_indices(len(lines), 1)
    pairs = [(factors[i], factors[j]) for factors in (lines, halves) for i, j in zip(first, second, strict=True)]
    terms = [*bends, *steps, *pairs]
    searches = [  # a step fits in a byte
        _Slopes(design(features, bends), data),
        _Slopes(design(features, steps, np.int8), data),
        _Products(design(features, [(line,) for line in lines]), data),
        _Products(design(features, [(half,) for half in halves], np.int8), data),
    ]
    residuals, chosen, root = data.residuals.copy(), list[Term](), np.sqrt(data.weights)
    critical = inflation * chdtri([[1], [max(len(searches[0].rows) - 1, 1)]], ALPHA / max(2 * len(terms), 1))
    while terms and len(chosen) < min(max_terms, MAX_CURVED):
        scores = (np.hstack([search.explained(residuals) for search in searches]) / critical).max(axis=0)
        if not scores.max() > (root * residuals).var():
            break
        best = terms[scores.argmax()]
        family = [_refined(best, data, residuals)]
        if len({factor.feature for factor in best}) == 2:
            # A pair also comes as two steps and their product, which can describe any corner of the plane.
            corner = _refined(tuple(replace(factor, shape="step") for factor in best), data, residuals)
            family += [corner, corner[:1], corner[1:]]
        if not (new := [term for term in dict.fromkeys(family) if term not in chosen]):
            break
        chosen += new
        columns = design(features, [(), *chosen])
        for rows in searches[0].rows:
            basis, target = columns[rows] * root[rows, None], residuals[rows] * root[rows]
            residuals[rows] -= columns[rows] @ np.linalg.lstsq(basis, target, rcond=None)[0]
    return chosen


def _refined(term: Term, data: WlsData, residuals: Floats) -> Term:
    """Move each knot in turn to where the term explains most: twice among all quantiles, then among those nearby.

    A guideline's cut-off has to be hit closely, or the patients between it and the knot would pass for an effect.
    """
    features = data.features
    for nearby, index in product((False, False, True), range(len(term))):
        if (factor := term[index]).shape == "step" or (factor.shape == "vee" and not nearby):
            values = np.sort(Factor(factor.feature)(features))
            shares = ((values <= factor.knot).mean() + NEARBY).clip(0.01, 0.99) if nearby else FINE_QUANTILES
            knots = np.unique([factor.knot, *np.quantile(values, shares)]).tolist()
            options = [(*term[:index], replace(factor, knot=knot), *term[index + 1 :]) for knot in knots]
            cells = _merged(replace(data, residuals=residuals), term, index, knots)
            forms = _forms(cells.features, options)
            scores = [_Slopes(form, cells).explained(cells.residuals).sum(axis=0) for form in forms]
            term = options[np.max(scores, axis=0).argmax()]
    return term


def _merged(data: WlsData, term: Term, index: int, knots: Sequence[float]) -> WlsData:
    """One row for all visits of a group that a term cannot tell apart, whichever of the knots one factor has.

    Any other factor is a step.
    """
    values, cell = Factor(term[index].feature)(data.features), data.group
    for factor in (*term[:index], *term[index + 1 :]):
        cell = 2 * cell + (factor(data.features) > 0)
    place = np.searchsorted(knots, values) if term[index].shape == "step" else pd.factorize(values)[0]
    cell = pd.factorize(place * (cell.max() + 1) + cell)[0]
    weights, member = np.bincount(cell, data.weights).astype(float), np.empty(cell.max() + 1, int)
    member[cell] = np.arange(len(cell))
    means = np.bincount(cell, data.weights * data.residuals) / weights.clip(1e-300)
    return replace(data[member], weights=weights, residuals=means)


def _forms(features: Floats, options: Sequence[Term]) -> Iterator[Floats]:
    """The options' columns. A pair of steps is also scored as each of its four corners."""
    dtype = np.int8 if all(factor.shape == "step" for factor in options[0]) else float
    yield design(features, options, dtype)
    if len(options[0]) == 2:
        a, b = (design(features, [option[i : i + 1] for option in options], dtype) for i in (0, 1))
        yield from ((1 + i * a) * (1 + j * b) for i in (-1, 1) for j in (-1, 1))


class _Slopes:
    """Scores candidate columns."""

    def __init__(self, columns: Floats, data: WlsData) -> None:
        self.rows = [np.flatnonzero(data.group == m) for m in np.unique(data.group)]
        self.parts = [(columns[rows], data.weights[rows]) for rows in self.rows]
        self.spreads = 1 + np.array([self.sums(c**2, w) - self.sums(c, w) ** 2 / w.sum() for c, w in self.parts])

    def sums(self, columns: Floats, weights: Floats) -> Floats:
        return np.asarray(np.einsum("i,ij->j", weights, columns))  # @ would first copy bytes to floats

    def explained(self, residuals: Floats) -> Floats:
        """Two rows: the squared error that one slope for all explains, and what a slope per group adds."""
        parts = zip(self.parts, (residuals[rows] for rows in self.rows), strict=True)
        moments = np.array([self.sums(c, w * (r - np.average(r, weights=w))) for (c, w), r in parts])
        common = moments.sum(axis=0) ** 2 / self.spreads.sum(axis=0)
        return np.array([common, (moments**2 / self.spreads).sum(axis=0) - common])


class _Products(_Slopes):
    """Scores the product of each two columns, without forming it."""

    def sums(self, columns: Floats, weights: Floats) -> Floats:
        return ((columns.T * weights) @ columns)[np.triu_indices(columns.shape[1], 1)]
