"""The outcome regression of the AIPW scores, for the outcome or for a negative control."""

from dataclasses import dataclass, replace

import numpy as np

from rxspark.evaluation.nuisance.design_matrix import design_matrix
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.baselines import centred_gram, fit_ols, lasso_support
from rxspark.method.boosting import MIN_VALIDATION_VISITS, Ensemble, fit_early_stopped
from rxspark.method.context.sites import Sites
from rxspark.method.models import Covariates, OutcomeModel
from rxspark.method.pooled.wls_data import UNPENALIZED
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.winsorizing import Winsorizer, tail_limits, winsorize

MIN_VISITS = 10
# The linear fits pull residuals in to this many robust standard deviations.
WINSOR_DEVIATIONS = 3.0


@dataclass(frozen=True)
class OutcomeData:
    """Visits whose `response` is NaN play no part. Trees are tried if there is a `validation_mask` to stop them on."""

    covariates: Covariates
    treatment: Ints
    response: Floats
    groups: int
    validation_mask: Flags | None = None


@dataclass(frozen=True)
class LinearTerms:
    """A fit `shared` by all treatments, and one for each on the design over its `scale`, if it has enough visits.

    The shared fit is on the design, the squares of its `measured` columns, and the treatment's indicators.
    """

    measured: Ints
    shared: LinearFit
    scale: Floats
    by_treatment: list[LinearFit | None]

    def predict(self, design: Floats) -> Floats:
        straight, bent, effects = np.split(self.shared.coef, [design.shape[1], -len(self.by_treatment)])
        common = design @ straight + design[:, self.measured] ** 2 @ bent + self.shared.intercept
        mu_hat, scaled = common[:, None] + UNPENALIZED * effects, design / self.scale
        for group, fit in enumerate(self.by_treatment):
            if fit:
                mu_hat[:, group] += scaled @ fit.coef + fit.intercept
        return mu_hat


@dataclass(frozen=True)
class OutcomeRegression(OutcomeModel[OutcomeData]):
    """Estimates μ(x, a), the mean response. The sequence of fits is our own.

    A post-LASSO (Belloni and Chernozhukov, 2013) on the features and their squares is followed by one per treatment on
    what it leaves. The `offset` puts back the mean that winsorising took away. Then come boosted `trees` on the rest,
    if they help to predict the validation visits.
    """

    groups: int
    offset: float
    linear: LinearTerms | None = None
    trees: Ensemble | None = None

    @classmethod
    def fit(cls, training: OutcomeData) -> "OutcomeRegression":
        known, groups = ~np.isnan(training.response), training.groups
        treatment, y = training.treatment[known], training.response[known]
        if len(y) < MIN_VISITS:
            return cls(groups, y.mean() if len(y) else 0.0)
        design = design_matrix(training.covariates, groups)[known]
        linear, y_winsorized = _fit_linear_terms(design, treatment, y, groups)
        model = cls(groups, (y - y_winsorized).mean(), linear)
        if training.validation_mask is None:
            return model
        rest = y - model.predict(training.covariates)[np.flatnonzero(known), treatment]
        return replace(model, trees=_fit_trees(design, rest, training.validation_mask[known]))

    def predict(self, batch: Covariates) -> Floats:
        design = design_matrix(batch, self.groups)
        mu_hat = (self.linear.predict(design) if self.linear else np.zeros((len(design), self.groups))) + self.offset
        return mu_hat if self.trees is None else mu_hat + self.trees.predict(design)[:, None]


@dataclass(frozen=True)
class WithinSites:
    """A `regression` that also takes so many of Mundlak's `terms`: the shares of the treatments at the visit's site.

    Those know a little of her own treatment. So only her μ at an average site may go into a propensity model.
    """

    regression: OutcomeRegression
    terms: int

    @classmethod
    def fit(cls, training: OutcomeData, shares: Floats) -> "WithinSites":
        here = replace(training, covariates=_beside(training.covariates, shares))
        return cls(OutcomeRegression.fit(here), shares.shape[1])

    def predict(self, batch: Covariates, shares: Floats | None = None) -> Floats:
        """Without `shares`, at an average site."""
        shares = np.zeros((len(batch.current), self.terms)) if shares is None else shares
        return self.regression.predict(_beside(batch, shares))


def site_shares(sites: Sites, treatment: Ints, groups: int) -> Floats:
    """Each visit's terms for `WithinSites`."""
    shares = sites.shares(treatment, groups)[sites.site]
    return shares / shares.std(axis=0).clip(1e-9)


def _beside(batch: Covariates, columns: Floats) -> Covariates:
    return replace(batch, features=np.hstack([batch.features, columns])) if columns.size else batch


@dataclass(frozen=True)
class Prognosis:
    """Prognostic scores: the mean prediction, and each treatment's departure from it, in units of what varies most.

    Bias comes from what predicts the outcome, so the models of treatment and of follow-up take these as features.

    Hansen (2008). The prognostic analogue of the propensity score.
    """

    center: Floats
    scale: float

    @classmethod
    def from_predictions(cls, mu_hat: Floats) -> "Prognosis":
        scores = _mean_and_departures(mu_hat)
        return cls(scores.mean(axis=0), max(scores.std(axis=0).max(), 1e-9 * np.abs(mu_hat).max(), 1e-300))

    def __call__(self, mu_hat: Floats) -> Floats:
        return (_mean_and_departures(mu_hat) - self.center) / self.scale


def winsorize_residuals(residuals: Floats, treatment: Ints) -> Floats:
    """A few extreme outcomes would add more noise to a model than they tell it. The estimate counts them in full."""
    return Winsorizer.fit(residuals, treatment, treatment.max(initial=-1) + 1, WINSOR_DEVIATIONS)(residuals, treatment)


def _mean_and_departures(mu_hat: Floats) -> Floats:
    mean = mu_hat.mean(axis=1, keepdims=True)
    return np.column_stack([mean, mu_hat - mean])


def _fit_linear_terms(design: Floats, treatment: Ints, y: Floats, groups: int) -> tuple[LinearTerms, Floats]:
    """With the winsorised responses that they were fitted to."""
    measured = np.flatnonzero(((design > design.min(axis=0)) & (design < design.max(axis=0))).any(axis=0))
    terms = design.take([*range(width := design.shape[1]), *measured, *[0] * groups], axis=1)  # the only copy
    terms[:, width:-groups] **= 2
    terms[:, -groups:] = UNPENALIZED * np.eye(groups)[treatment]
    centred = y - np.median(y)
    trimmed = winsorize(centred, tail_limits(centred, 0.02))  # an outlier should not decide which columns count
    first = _post_lasso(terms, gram := centred_gram(terms), y, trimmed if trimmed.any() else centred)
    rough = terms @ first.coef + first.intercept
    y_winsorized = y if _has_point_mass(y) else rough + winsorize_residuals(y - rough, treatment)
    shared = _post_lasso(
        terms, gram, y_winsorized, y_winsorized, (y_winsorized - rough).std() / (y_winsorized.std() or 1)
    )
    left = y_winsorized - terms @ shared.coef - shared.intercept
    del terms  # twice the size of the design

    scale = np.maximum(design.std(axis=0), 1)
    by_treatment = [
        _post_lasso(own := design[rows] / scale, centred_gram(own), left[rows], left[rows])
        if rows.sum() >= MIN_VISITS
        else None
        for rows in (treatment == group for group in range(groups))
    ]
    return LinearTerms(measured, shared, scale, by_treatment), y_winsorized


def _has_point_mass(y: Floats) -> bool:
    """Where many visits share one value, as with an event, the others are all that there is to learn."""
    return bool(np.unique(y, return_counts=True)[1].max() >= 0.2 * len(y))


def _post_lasso(design: Floats, gram: Floats, y: Floats, guide: Floats, noise_share: float = 1.0) -> LinearFit:
    """LASSO picks the columns for the `guide`, at a penalty that noise would seldom pass. Least squares refits them,
    which undoes the shrinkage that would leave part of the confounding in place."""
    coef, penalty = np.zeros(design.shape[1]), np.sqrt(2 * np.log(design.shape[1] + 1) / len(design))
    chosen = lasso_support(design, gram, guide, penalty * max(noise_share, 0.01))
    if not chosen.any():
        return LinearFit(coef, float(y.mean()))
    fit = fit_ols(design[:, chosen], y)
    coef[chosen] = fit.coef
    return LinearFit(coef, fit.intercept)


def _fit_trees(design: Floats, rest: Floats, validation_mask: Flags) -> Ensemble | None:
    if min(validation_mask.sum(), (~validation_mask).sum()) < MIN_VALIDATION_VISITS:
        return None

    def error(trees: Ensemble) -> float:
        return float(np.var(rest[validation_mask] - trees.predict(design[validation_mask])))

    without = float(np.var(rest[validation_mask]))
    trees = fit_early_stopped(design[~validation_mask], rest[~validation_mask], error, without)
    return trees if error(trees) < without else None
