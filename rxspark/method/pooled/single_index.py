"""A single-index model: μ(x, a) = gₐ(x·β), with one index of the features and a smooth curve in it for each treatment.

The index is a prognostic score. All groups share it, so a small group has only its curve to learn. Fitting it by
Bayesian splines and Gauss–Newton steps in turn is our own.

Ichimura (1993). Semiparametric least squares (SLS) and weighted SLS estimation of single-index models.
"""

from dataclasses import dataclass, replace

import numpy as np

from rxspark.method.arrays import Floats
from rxspark.method.pooled.interactions import Fit, Interactions, Prior, fit_slopes
from rxspark.method.pooled.posterior import Posterior
from rxspark.method.pooled.terms import REACH, Factor, Term
from rxspark.method.pooled.wls_data import WlsData
from rxspark.method.winsorizing import MAD_TO_SD

KNOTS = np.linspace(-3, 3, 19)
MAX_FEATURES, MAX_TREATMENTS = 100, 40
# Residuals beyond this many robust deviations count for less.
HUBER = 2.5

_LINE = Factor(0)
_POWERS: tuple[Term, ...] = (), (_LINE,), (_LINE,) * 2, (_LINE,) * 3


@dataclass(frozen=True)
class SingleIndex:
    """The index is features·`coef`, which had a standard deviation of 1 in training. It is `curves`' one feature."""

    coef: tuple[float, ...]
    curves: Interactions

    def index(self, features: Floats) -> Floats:
        return np.einsum("ij,j->i", features.clip(-REACH, REACH), self.coef)[:, None]


@dataclass(frozen=True)
class CurveFit:
    """The curves along the index with weights `coef`, and the data on that index to which they were fitted."""

    coef: Floats
    on_index: WlsData
    fit: Fit

    @property
    def curves(self) -> SingleIndex:
        return SingleIndex(tuple(self.coef.tolist()), self.fit.interactions)

    @property
    def fitted(self) -> Floats:
        return self.fit.predict_factual(self.on_index)


def fit_curves(data: WlsData, coef: Floats, fitted: Floats, steps: int) -> CurveFit | None:
    """From a first guess at the index and at the fit, improve the index and the curves in turn.

    None where there is no index, or too many treatments for a curve each.
    """
    if data.groups > MAX_TREATMENTS:
        return None
    used = np.argsort(-np.abs(coef), kind="stable")[:MAX_FEATURES]
    features, direction = data.features[:, used].clip(-REACH, REACH), coef[used]
    prior, latest = _prior(data.groups, data.minus(fitted).design_effect()), None
    for _ in range(steps + 1):
        if latest:
            direction, fitted = _better_direction(latest.on_index, latest.fit, features), latest.fitted
        if not (spread := (features @ direction).std()) > 0:
            return None
        coef = np.zeros(len(coef))
        coef[used] = direction / spread
        weights = _huber_weights(data.residuals - fitted)
        on_index = replace(data, features=features @ coef[used, None], weights=weights)
        latest = CurveFit(coef, on_index, fit_slopes(on_index, prior))
    return latest


def _prior(groups: int, inflation: float) -> Prior:
    """A cubic with bends at the knots. Each treatment has its own variances for them, so a straight line stays one."""
    terms = *_POWERS, *((Factor(0, "vee", knot),) for knot in KNOTS.tolist())
    parts = np.minimum(np.arange(len(terms)), len(_POWERS))
    rows = np.arange(groups + 1)[:, None]
    return Prior(terms, parts + len(terms) * np.where(parts < 2, rows > 0, rows), 0.0, inflation)


def _better_direction(on_index: WlsData, fit: Fit, features: Floats) -> Floats:
    """A Gauss–Newton step, under a prior that lets features drop out of the index."""
    above, below = (fit.predict_factual(replace(on_index, features=on_index.features + shift)) for shift in (0.1, -0.1))
    slope, root = (above - below) / 0.2, np.sqrt(on_index.weights)[:, None]
    target = on_index.residuals - fit.predict_factual(on_index) + slope * on_index.features[:, 0]
    columns = np.column_stack([features * slope[:, None], target]) * root
    # A shift of the index, or of a curve, is for the curves' next fit to make.
    shifts = np.column_stack([slope, on_index.group[:, None] == np.arange(on_index.groups)]) * root
    columns -= shifts @ np.linalg.lstsq(shifts.T @ shifts, shifts.T @ columns, rcond=None)[0]
    columns /= np.sqrt(np.mean(columns[:, -1] ** 2)) or 1
    sums, blocks = columns.T @ columns, np.arange(features.shape[1])
    return Posterior(sums[:-1, :-1], sums[:-1, -1], len(columns), blocks, 0 * blocks, fit.prior.inflation).mean


def _huber_weights(residuals: Floats) -> Floats:
    sizes = np.abs(residuals)
    weights = 1 / np.maximum(1, sizes / (HUBER * MAD_TO_SD * np.median(sizes) or np.inf))
    return weights / weights.mean()
