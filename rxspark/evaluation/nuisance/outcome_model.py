"""A model of what to expect under each treatment, for the outcome or for a negative control."""

from typing import Any

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.baselines import fit_lasso, fit_ols
from rxspark.method.boosting import MIN_VALIDATION_VISITS, fit_early_stopped
from rxspark.method.winsorizing import Winsorizer, tail_limits, winsorize

# Indicators of a treatment are stretched by this, so that a penalty all but spares them.
SPARED = 10.0
MIN_VISITS = 10
# The linear fits pull residuals in to this many robust standard deviations.
WINSOR_DEVIATIONS = 3.0


def fit_expectations(
    design: Floats, treatment: Ints, values: Floats, groups: int, judges: Flags | None = None
) -> Floats:
    """For all visits and treatments, learned from the visits whose value is not NaN.

    A LASSO on the features and their squares is followed by one per treatment on what it leaves. Then come boosted
    trees on the rest, if there are `judges` and the trees help to predict them.
    """
    known = ~np.isnan(values)
    treatment, values = treatment[known], values[known]
    if len(values) < MIN_VISITS:
        return np.full((len(design), groups), values.mean() if len(values) else 0.0)
    measured = np.flatnonzero([len(np.unique(column)) > 2 for column in design[known].T])
    shared = np.column_stack([design[known], design[np.ix_(known, measured)] ** 2, SPARED * np.eye(groups)[treatment]])

    centred = values - np.median(values)
    trimmed = winsorize(centred, tail_limits(centred, 0.02))  # an outlier should not decide which columns count
    coef, intercept = _sparse_fit(shared, values, trimmed if trimmed.any() else centred)
    rough = shared @ coef + intercept
    calm = rough + winsorize_residuals(values - rough, treatment) if _is_measurement(values) else values
    coef, intercept = _sparse_fit(shared, calm, calm, (calm - rough).std() / (calm.std() or 1))
    left = calm - shared @ coef - intercept
    del shared  # twice the size of the design
    straight, bent, by_treatment = np.split(coef, [design.shape[1], -groups])
    expected = (design @ straight + design[:, measured] ** 2 @ bent + intercept)[:, None] + SPARED * by_treatment

    scaled = design / np.maximum(design[known].std(axis=0), 1)
    for group in range(groups):
        if (rows := treatment == group).sum() >= MIN_VISITS:
            own, start = _sparse_fit(scaled[np.flatnonzero(known)[rows]], left[rows], left[rows])
            expected[:, group] += scaled @ own + start
    expected += (values - calm).mean()
    if judges is not None:
        rest = values - expected[np.flatnonzero(known), treatment]
        expected += _boosted(design, known, rest, judges[known])[:, None]
    return expected


def winsorize_residuals(residuals: Floats, treatment: Ints) -> Floats:
    """A few extreme outcomes would add more noise to a model than they tell it. The estimate counts them in full."""
    return Winsorizer.fit(residuals, treatment, treatment.max(initial=-1) + 1, WINSOR_DEVIATIONS)(residuals, treatment)


def _is_measurement(values: Floats) -> bool:
    """Where many visits share one value, as with an event, the others are all that there is to learn."""
    return bool(np.unique(values, return_counts=True)[1].max() < 0.2 * len(values))


def _sparse_fit(design: Floats, values: Floats, guide: Floats, noise_share: float = 1.0) -> tuple[Floats, float]:
    """LASSO picks the columns for the `guide`, at a penalty that noise would seldom pass. Least squares refits them,
    which undoes the shrinkage that would leave part of the confounding in place."""
    coef, penalty = np.zeros(design.shape[1]), np.sqrt(2 * np.log(design.shape[1] + 1) / len(design))
    chosen = fit_lasso(design, guide, penalty * max(noise_share, 0.01)).coef != 0
    if not chosen.any():
        return coef, float(values.mean())
    fit = fit_ols(design[:, chosen], values)
    coef[chosen] = fit.coef
    return coef, fit.intercept


def _boosted(design: Floats, known: Flags, rest: Floats, judges: Flags) -> Floats:
    learned = design[known]
    if min(judges.sum(), (~judges).sum()) < MIN_VALIDATION_VISITS:
        return np.zeros(len(design))

    def error(trees: Any) -> float:
        return float(np.var(rest[judges] - trees.predict(learned[judges])))

    trees = fit_early_stopped(learned[~judges], rest[~judges], error, float(np.var(rest[judges])))
    return np.asarray(trees.predict(design)) if error(trees) < np.var(rest[judges]) else np.zeros(len(design))
