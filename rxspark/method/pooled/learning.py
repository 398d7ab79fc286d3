"""Fitting the pooled model, one part after another.

For a measurement, the parts are fitted to winsorised residuals, so that no outlier can drag them. For an event or a
count they are fitted on the link's scale, by iteratively reweighted least squares (IRLS), and nothing is winsorised.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rxspark.config import PENALTIES
from rxspark.method.arrays import Flags, Floats, Ints, as_tuples
from rxspark.method.boosting import CrossFitted, cross_fit_boosted
from rxspark.method.context.adjustment import Context
from rxspark.method.folds import out_of_fold
from rxspark.method.glm import fit_glm
from rxspark.method.links import Link
from rxspark.method.pooled.interactions import DRAWS, Fit, fit_interactions, fit_slopes, held_out
from rxspark.method.pooled.pooled_model import PooledModel, with_classes, with_strata
from rxspark.method.pooled.single_index import CurveFit, fit_curves
from rxspark.method.pooled.wls_data import UNPENALIZED, WlsData
from rxspark.method.rlad.regression import LinearFit, Solver, fit_rlad
from rxspark.method.tuning import regression_error
from rxspark.method.winsorizing import Winsorizer

# An outcome has a point mass if one value makes up more than this share of it.
POINT_MASS = 0.5
WINSOR_DEVIATIONS = 4
# With a link, a tree's leaf is shrunk as if it held this many more events.
LEAF_EVENTS = 5
# Indicators of treatments are stretched by this, so that the linear fit's penalty all but spares them.
INDICATOR_SCALE = 3.0
# A column of the context that varies less than this is not standardised, and so is left to the penalty.
MIN_SPREAD = 0.05
# The slopes are refitted until the residuals that they are fitted to change by less than SETTLED of their spread.
REFITS, SETTLED = 3, 0.05
# With a link, a score moves by at most this between two fits.
MAX_STEP = 1.5
# Curves are pursued if they lower the linear fit's error by this share, and by this share of what the slopes do.
MIN_GAIN, RIVAL_SHARE = 0.01, 0.6
INDEX_STEPS, SWEEPS = 8, 3
# No visit's weight is below this share of the mean.
MIN_WEIGHT = 0.02


@dataclass(frozen=True)
class CrossFitResult:
    """The model, and for each training visit her cross-fitted `scores` under every treatment and her `outcome`,
    winsorised as it was for the fit. Each of the `folds` is the model without one fold of patients.

    The scores are without the context. Her own date adds the `trend`, and her site the `site_effect`.
    """

    shared: PooledModel
    scores: Floats
    outcome: Floats
    folds: tuple[PooledModel, ...]
    trend: Floats
    site_effect: Floats

    def with_tails(self, visits: WlsData, own: Flags) -> "CrossFitResult":
        """Of the mean that is really there: a second regression predicts what winsorising took from the outcomes.

        Only some visits keep their `own`. The rest share theirs evenly, so that scattered errors add no noise.
        """
        excess, sizes = visits.residuals - self.outcome, np.bincount(visits.group, minlength=visits.groups)
        if not excess.any():
            return self
        excess = np.where(own, excess, excess[~own].sum() / max((~own).sum(), 1))
        noise = np.var(self.outcome - self.trend - self.site_effect - visits.factual(self.scores))
        weights = 1 / (noise + np.bincount(visits.group, excess**2, visits.groups) / sizes.clip(1))[visits.group]
        data = replace(visits, residuals=excess, weights=weights / weights.mean())
        fit = fit_interactions(data)
        refits = fit.refits(data)

        def extended(model: PooledModel, tails: Fit) -> PooledModel:
            return replace(model, tails=tails.interactions, offsets=tuple((model.offsets + tails.offsets).tolist()))

        folds, scores = tuple(map(extended, self.folds, refits)), self.scores + held_out(refits, data)
        return replace(
            self, shared=extended(self.shared, fit), scores=scores, outcome=self.outcome + excess, folds=folds
        )


def fit_pooled(
    visits: WlsData,
    link: Link = Link.IDENTITY,
    robust: bool = True,
    solver: Solver = "interior_point",
    context: Context | None = None,
) -> CrossFitResult:
    """The residuals of `visits` are the outcomes themselves. What their `context` adds is an offset to all parts."""
    outcomes = _Outcomes(visits, link, robust and not has_point_mass(visits.residuals), np.zeros(len(visits)))
    columns = context.columns(visits.group, visits.groups) if context else np.empty((len(visits), 0))
    linear, levels, by_context = _fit_linear(outcomes, columns, solver)
    base, effects, trend = visits.features @ linear.coef + linear.intercept, None, outcomes.offset
    if context:
        data = outcomes.working_data(base + levels + columns @ by_context)
        effects, trend, site_effect = context.effects(
            visits.group, visits.groups, by_context, data.residuals, data.weights
        )
        outcomes = replace(outcomes, offset=trend + site_effect)
    stage = _Stage.fit(outcomes, base, levels)
    if outcomes.link is Link.IDENTITY:
        stage = _with_curves(outcomes, linear, levels, stage)

    # The effects are fitted before the trees, which would otherwise take part of them for prognosis, and
    # again after, on the quieter residuals.
    inputs = with_strata(visits.features, visits.prior_treatment, visits.strata)
    if trees := _fit_trees(outcomes, inputs, stage.scores):
        base = stage.base + out_of_fold(trees, inputs, visits.patients)
        stage = _Stage.fit(outcomes, base, stage.fitted, stage.along)
    effect_trees = _fit_trees(outcomes, with_classes(visits.features, visits.group, visits.classes), stage.scores)
    winsorizer = outcomes.winsorizer(stage.scores)
    prognosis_root = as_tuples(outcomes.working_data(stage.scores).coefficient_root(linear.coef, DRAWS))

    def assembled(slopes: Fit, along: CurveFit | None, folds: slice = slice(None)) -> PooledModel:
        return PooledModel(
            coef=tuple(linear.coef.tolist()),
            intercept=linear.intercept,
            prognosis_trees=trees[folds],
            interactions=slopes.interactions,
            winsorizer=winsorizer,
            effect_trees=effect_trees[folds],
            classes=as_tuples(visits.classes),
            offsets=tuple((slopes.offsets + (along.fit.offsets if along else 0)).tolist()),
            curves=along.curves if along else None,
            link=outcomes.link,
            ceiling=float(np.log(visits.residuals.max() or 1)) if outcomes.link is Link.LOG else None,
            context=effects,
            prognosis_root=prognosis_root,
        )

    model, scores = assembled(stage.slopes, stage.along), stage.held_out.copy()
    for group in range(visits.groups if effect_trees else 0):
        inputs = with_classes(visits.features, np.full(len(visits), group), visits.classes)
        scores[:, group] += out_of_fold(effect_trees, inputs, visits.patients)
    y_winsorized, residuals = visits.residuals, outcomes.adjusted - stage.scores
    if winsorizer:
        y_winsorized = visits.residuals - (residuals - winsorizer(residuals, visits.group))
    folds = tuple(assembled(*refit, slice(fold, fold + 1)) for fold, refit in enumerate(stage.refits))
    return CrossFitResult(model, model.capped(scores), y_winsorized, folds, trend, outcomes.offset - trend)


def excess_over_winsorized(residuals: Floats, group: Ints) -> Floats:
    """What a robust fit would take off these."""
    if has_point_mass(residuals):
        return np.zeros(len(residuals))
    return residuals - Winsorizer.fit(residuals, group, group.max() + 1, WINSOR_DEVIATIONS, wide=True)(residuals, group)


def has_point_mass(outcome: Floats) -> bool:
    return bool(np.unique(outcome, return_counts=True)[1].max() > POINT_MASS * len(outcome))


@dataclass(frozen=True)
class _Outcomes:
    """The `offset` is added to any scores."""

    visits: WlsData
    link: Link
    robust: bool
    offset: Floats

    @property
    def adjusted(self) -> Floats:
        """Where there is no link, the outcomes that the scores are to predict."""
        return self.visits.residuals - self.offset

    def winsorizer(self, scores: Floats) -> Winsorizer | None:
        if not self.robust:
            return None
        visits = self.visits
        return Winsorizer.fit(self.adjusted - scores, visits.group, visits.groups, WINSOR_DEVIATIONS, wide=True)

    def working_data(self, scores: Floats) -> WlsData:
        """The working residuals and weights of IRLS, for improving on these scores."""
        mean = self.link.mean(scores + self.offset)
        residuals, slope = self.visits.residuals - mean, self.link.slope(mean)
        if winsorizer := self.winsorizer(scores):
            residuals = winsorizer(residuals, self.visits.group)
        slope = np.maximum(slope, MIN_WEIGHT * slope.mean())
        return replace(self.visits, residuals=residuals / slope, weights=slope / slope.mean())


@dataclass(frozen=True)
class _Stage:
    """The treatments' `slopes`, fitted to the `data` that the scores in `base` leave.

    Where there are curves `along` an index, `base` includes them.
    """

    base: Floats
    data: WlsData
    slopes: Fit
    along: CurveFit | None = None

    @classmethod
    def fit(cls, outcomes: _Outcomes, base: Floats, guess: Floats, along: CurveFit | None = None) -> "_Stage":
        """`guess` is what the slopes are thought to add."""
        data = outcomes.working_data(base + guess).minus(-guess)
        slopes = fit_interactions(data)
        for _ in range(REFITS):
            step = slopes.predict_factual(data) - guess
            guess = guess + (step if outcomes.link is Link.IDENTITY else step.clip(-MAX_STEP, MAX_STEP))
            data, before = outcomes.working_data(base + guess).minus(-guess), data
            if np.std(data.residuals - before.residuals) <= SETTLED * np.std(data.residuals - guess):
                break
            slopes = fit_slopes(data, slopes.prior)
        return cls(base, data, slopes, along)

    @cached_property
    def fitted(self) -> Floats:
        return self.slopes.predict_factual(self.data)

    @property
    def scores(self) -> Floats:
        return self.base + self.fitted

    @cached_property
    def refits(self) -> list[tuple[Fit, CurveFit | None]]:
        """The slopes and any curves, without each fold."""
        slopes, along = self.slopes.refits(self.data), self.along
        if not along:
            return [(fit, None) for fit in slopes]
        return list(zip(slopes, (replace(along, fit=fit) for fit in along.fit.refits(along.on_index)), strict=True))

    @cached_property
    def held_out(self) -> Floats:
        scores = self.base[:, None] + held_out([slopes for slopes, _ in self.refits], self.data)
        if along := self.along:
            scores += held_out([own.fit for _, own in self.refits if own], along.on_index) - along.fitted[:, None]
        return scores


def _fit_linear(outcomes: _Outcomes, context: Floats, solver: Solver) -> tuple[LinearFit, Floats, Floats]:
    """The prognosis, what each visit's prior and given treatment add, and the coefficients of the `context`.

    Without those, confounding would bend the prognosis.
    """
    visits, width = outcomes.visits, outcomes.visits.features.shape[1]
    factors = (visits.strata, visits.prior_treatment), (visits.groups, visits.group)
    indicators = (np.eye(count)[level] * np.sqrt(count) for count, level in factors)
    # A penalty on the context would leave part of its confounding in place, and one on the treatments would add to it.
    scale, center = UNPENALIZED if context.size else INDICATOR_SCALE, context.mean(axis=0)
    stretch = UNPENALIZED / np.maximum(context.std(axis=0), MIN_SPREAD)
    levels = np.hstack([scale * (part - part.mean(axis=0)) for part in indicators])
    design = np.hstack([visits.features, levels, (context - center) * stretch])
    regress = partial(fit_rlad, solver=solver) if outcomes.robust else partial(fit_glm, link=outcomes.link)

    def error(penalty: float) -> float:
        total = 0.0
        for fold in visits.folds[: 1 if outcomes.robust else None]:
            fit = regress(design[~fold], visits.residuals[~fold], penalty)
            total += regression_error(fit, design[fold], visits.residuals[fold], 1 if outcomes.robust else 2)
        return total

    fit = regress(design, visits.residuals, min(PENALTIES[::2], key=error))
    coef, by_level, by_context = np.split(fit.coef, [width, width + levels.shape[1]])
    return LinearFit(coef, fit.intercept - center * stretch @ by_context), levels @ by_level, stretch * by_context


def _with_curves(outcomes: _Outcomes, linear: LinearFit, levels: Floats, plain: _Stage) -> _Stage:
    """Curves take the linear prognosis' place if they predict held-out patients better."""
    visits = outcomes.visits.minus(outcomes.offset + linear.intercept)

    def error(scores: Floats) -> float:
        sizes = np.abs(outcomes.adjusted - scores)
        return float(np.minimum(sizes, 10 * np.median(sizes)).mean())

    before = error(plain.base + levels)
    worth_trying = before - max(MIN_GAIN * before, RIVAL_SHARE * (before - error(plain.scores)))
    along = fit_curves(visits, linear.coef, plain.base + levels - linear.intercept, 1)
    if not along or error(linear.intercept + along.fitted) > worth_trying:
        return plain
    if not (along := fit_curves(visits, along.coef, along.fitted, INDEX_STEPS)):
        return plain
    stage = _Stage.fit(outcomes, linear.intercept + along.fitted, np.zeros(len(visits)), along)
    # Each treatment's curve has bent to fit what the slopes now explain, and that would pass for an effect.
    for _ in range(SWEEPS):
        remainder = visits.minus(stage.fitted)
        along = fit_curves(remainder, along.coef, along.fitted, 1) or along
        base = linear.intercept + along.fitted
        data = outcomes.working_data(base + stage.fitted).minus(-stage.fitted)
        stage = _Stage(base, data, fit_slopes(data, stage.slopes.prior), along)
    outcome = outcomes.adjusted
    return min(plain, stage, key=lambda candidate: np.abs(outcome - visits.factual(candidate.held_out)).sum())


def _fit_trees(outcomes: _Outcomes, inputs: Floats, scores: Floats) -> CrossFitted:
    data = outcomes.working_data(scores)
    # With a link, a leaf of a few visits and one event would have a huge score.
    ridge = 0.0 if outcomes.link is Link.IDENTITY else LEAF_EVENTS * float(np.mean(data.weights * data.residuals**2))
    return cross_fit_boosted(inputs, data.residuals, data.weights, data.folds, ridge)
