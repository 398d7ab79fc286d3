"""One predictor on one split: the procedure is fitted to the training patients, and forecasts for the test patients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from math import ceil, inf

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.errors import InputError
from rxspark.evaluation.aipw.scores import PolicyShift
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.knn.shortlists import Metric
from rxspark.method.labels import treatment_positions
from rxspark.method.policy.decision import NO_MODEL, Forecast
from rxspark.procedure.backend.base import Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.census import by_treatment
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.backend.search import Neighborhoods, Search, blocks_of
from rxspark.procedure.data.follow_up import days
from rxspark.procedure.data.groups import Grouping
from rxspark.procedure.data.visits import MAX_STRATA
from rxspark.procedure.fit.fitting import fit
from rxspark.procedure.fit.training import Training
from rxspark.procedure.model.fitted_model import FittedModel
from rxspark.procedure.predictors.learners import BASELINES
from rxspark.procedure.prescribe.deliberation import Deliberation, covariates_of, decide
from rxspark.procedure.prescribe.prescribing import WITH_MEANS, as_encoded, predict, with_means
from rxspark.procedure.prescribe.trade_offs import TradeOffs
from rxspark.rules.designs import tests_gains, withholds
from rxspark.runtime.journal import SilentJournal

# A policy's choice and probabilities for each visit: as things are or, given a treatment, as if all were on that.
Advice = Callable[[int | None], tuple[Ints, Floats]]
Options = dict[int | None, tuple[Flags, ...]]
# A split's standard errors are scaled within these limits, until its switches are within this share of those wanted.
ERROR_SCALES, BISECTIONS, CLOSE_ENOUGH = (0.1, 4.0), 7, 0.02
# The refits' spread is a small part of a threshold or an error, and the splits average out its noise.
SPLIT_REFITS = 10
VISITS_AT_ONCE = 20_000


def policy_shift(study: Study, advice: Advice, visits: Sample, propensity: Floats) -> PolicyShift:
    """Where the treatment advised was not in use at the time, the clinician's choice stands."""
    if study.current_is_given:
        return PolicyShift.modifying(lambda start: advice(start)[1] * visits.in_use, visits.treatment, propensity)
    choice, probabilities = advice(None)
    unseen = (choice == NO_MODEL) * 1.0
    if not study.design.can_stay:  # a start that the policy declines is the clinician's
        probabilities, unseen = probabilities * study.can_be_given(visits.rows), 0 * unseen
    return PolicyShift.from_probabilities(probabilities * visits.in_use, visits.treatment, propensity, unseen)


@dataclass(frozen=True)
class FoldFit:
    """A fitted model, with the encoded test `visits` and its `forecast` for them.

    The model may lack treatments that had too few training patients. Its methods answer in the study's columns.
    Its `references` are kept only if further visits will search them, and without their features.
    The paper's imputer also has the `imputed` outcomes of its split's test visits, for every predictor to use.
    """

    study: Study
    model: FittedModel
    visits: pd.DataFrame
    forecast: Forecast
    imputers: Sequence[Metric] = ()
    references: Rows = None
    imputed: Floats | None = None

    @classmethod
    def from_model(cls, study: Study, model: FittedModel, references: Rows, test: Sample) -> "FoldFit":
        """The visits of a stored model bring their neighbours' `means`, and so need no `references`."""
        rows, config = test.rows.reset_index(drop=True), study.config
        if study.model:
            visits = as_encoded(model.encoder, config.seed, rows).assign(means=rows["means"])
        else:
            visits = predict(InMemory(), rows, len(rows), model, references, config, with_means, WITH_MEANS)
        forecast = model.forecast(covariates_of(model, visits, matrix(visits["means"])))
        return cls(study, model, visits.drop(columns="means"), forecast)

    def __getitem__(self, rows: Flags) -> "FoldFit":
        visits, imputed = self.visits[rows].reset_index(drop=True), None if self.imputed is None else self.imputed[rows]
        return replace(self, visits=visits, forecast=self.forecast[rows], imputed=imputed)

    @property
    def columns(self) -> Ints:
        """The study's column for each of the model's treatments."""
        return treatment_positions(self.model.treatments, self.study.treatments)

    @cached_property
    def predicted(self) -> Floats:
        """At each visit's own date, as its outcome was."""
        predicted, shared = self.forecast.predicted, self.model.shared
        if shared and shared.context and shared.context.trend:
            now = covariates_of(self.model, self.visits)
            predicted = predicted + shared.predict(replace(now, day=days(self.visits)))[0] - shared.predict(now)[0]
        return self._widened(predicted, np.nan)

    @property
    def loss(self) -> Floats:
        """As predicted, with the weighted outcomes and before any costs."""
        trade_offs = TradeOffs(
            self.model, self.study.config, covariates_of(self.model, self.visits), self.forecast.others
        )
        return self.study.sign * self.predicted + self._widened(trade_offs.costs[:, :-1], 0)

    def priced(self, config: Config) -> "FoldFit":
        """With the budget's price. It is set on these visits' features, unless the model has one for these weights."""
        if not config.policy.budget or (self.model.spend_curve and config.weights == self.study.config.weights):
            return self
        curve = Deliberation.from_visits(self.model, config, self.visits, self.forecast.others).spend_curve(
            self.forecast
        )
        return replace(self, model=replace(self.model, spend_curve=curve))

    def advice(self, config: Config) -> Advice:
        return cache(partial(self.priced(config).prescribe, config))

    def prescribe(self, config: Config, start: int | None = None) -> tuple[Ints, Floats]:
        """Each visit's choice and probabilities under a policy. With a `start`, as if all were on that treatment."""
        treatments = self.study.treatments
        visits = self.visits if start is None else self.visits.assign(current_treatment=treatments[start])
        decision, _ = decide(self.model, config, visits, self.forecast)
        current, stays = treatment_positions(visits["current_treatment"], treatments), decision.choice == NO_MODEL
        choice = np.select(
            [decision.choice >= 0, stays], [self.columns[decision.choice.clip(0)], current], decision.choice
        )
        staying = stays[:, None] & (np.arange(len(treatments)) == current[:, None])
        return choice, self._widened(decision.probabilities, 0) + staying

    @property
    def departs(self) -> Flags:
        """Where the configured policy leaves the treatment that the others have to beat."""
        decision, _ = decide(self.model, self.study.config, self.visits, self.forecast)
        return decision.choice != decision.comparator

    def as_strict_as(self, departs: Flags) -> "FoldFit":
        """With its standard errors scaled until it `departs` at as many of these visits as the fit to all does.

        A test of gains is a step. Left alone, a split would fail it just where its test patients have the most benefit,
        which biases the estimate. This count is all that it learns from them: whom it moves, and to what, is its own.
        The rule is our own.
        """
        (low, high), best, least = np.log(ERROR_SCALES), self, inf
        for step in range(BISECTIONS + 1):
            scale = (low + high) / 2 if step else 0.0
            scaled = self._with_errors_times(np.exp(scale))
            if abs(excess := scaled.departs.mean() - departs.mean()) < least:
                best, least = scaled, abs(excess)
            if least <= CLOSE_ENOUGH * departs.mean():
                break
            low, high = (scale, high) if excess > 0 else (low, scale)
        return best

    def _with_errors_times(self, factor: float) -> "FoldFit":
        return replace(
            self, model=self.model.with_errors_times(factor), forecast=self.forecast.with_errors_times(factor)
        )

    def options(self, visits: Sample) -> Options:
        """For any visits and each start: what the configured guards let a patient be moved to, and if she may stay."""
        slices = np.array_split(np.arange(len(visits)), ceil(len(visits) / VISITS_AT_ONCE))
        parts = [self._options(visits[rows]) for rows in slices]
        return {
            start: tuple(map(np.concatenate, zip(*(part[start] for part in parts), strict=True))) for start in parts[0]
        }

    def _options(self, visits: Sample) -> Options:
        study, model, settings = self.study, self.model, self.study.config.policy
        encoded = as_encoded(model.encoder, study.config.seed, visits.rows)
        others = model.other_forecasts(covariates_of(model, encoded))
        at_target = np.zeros(len(visits), bool)
        if settings.target is not None:
            at_target = study.sign * visits.baseline_outcome <= study.sign * settings.target

        def from_start(start: int | None) -> tuple[Flags, Flags]:
            rows = encoded if start is None else encoded.assign(current_treatment=study.treatments[start])
            deliberation = Deliberation.from_visits(model, study.config, rows, others)
            eligible = deliberation.situated(deliberation.shadow_price)[1]
            allowed = eligible.allowed & (eligible.must_stop | ~at_target)[:, None]
            return self._widened(allowed.astype(float), 0) > 0, ~eligible.must_stop & study.design.can_stay

        return {start: from_start(start) for start in (None, *range(study.groups * study.current_is_given))}

    def impute(self, test: Sample) -> Floats:
        """The paper's counterfactuals: neighbours from the test visits themselves, and the observed outcome where
        it is known. NaN where a treatment has no other test patient."""
        model, group = self.model, treatment_positions(test.rows["treatment"], self.model.treatments)
        group = np.where(test.has_outcome, group, -1)
        metrics = [metric.on_part((group == m).sum() / metric.visits) for m, metric in enumerate(model.metrics)]
        search = Search(len(test), len(metrics[0].coef), len(metrics), metrics, self.study.config.spark.block_bytes)
        references = self.visits.assign(group=group, outcome=test.outcome)[group >= 0]
        imputed = self._widened(Neighborhoods(blocks_of(references), search).means(self.visits), np.nan)
        imputed[np.arange(len(test)), test.treatment] = test.outcome
        return imputed

    def _widened(self, values: Floats, fill: float) -> Floats:
        wide = np.full((len(values), len(self.study.treatments)), fill, float)
        wide[:, self.columns] = values
        return wide


def fit_fold(
    study: Study,
    name: str,
    training: pd.DataFrame,
    test: Sample,
    imputers: Sequence[Metric] | None = None,
    share: float = 1.0,
) -> FoldFit | None:
    """Do what `fit` and `prescribe` do. None where `fit` would refuse the training visits.

    These are a `share` of all. Their standard errors are scaled to those of all. A stored model is not fitted again.
    """
    if study.model and len(test):
        return FoldFit.from_model(study, study.model, None, test)
    backend, config, journal = InMemory(), study.settings_to_fit(name), SilentJournal()
    grouping = Grouping.from_counts(*by_treatment(backend.strata(training, MAX_STRATA)), config.model.min_group_visits)
    if len(grouping.sizes) < 2 or not len(test):
        return None
    try:
        encoded = Training.encoded(backend, training, grouping, study.features, study.outcome, config, journal)
        encoded = encoded.with_others({name: own.outcome for name, own in study.others.items()}, config)
    except InputError:
        return None
    if not withholds(config.policy):  # those without an outcome would only give a warning
        encoded = replace(encoded, usable=encoded.visits)
    encoded = replace(encoded, choices_only=True, without_outcome=int((~training["trains"]).sum()))
    if tests_gains(config.policy):  # nothing else here needs the standard errors
        encoded = replace(encoded, visits_each=len(training) / training["patient_id"].nunique())
    if share < 1 and not config.evaluation.full_refits:
        model = config.model.model_copy(update={"subsamples": min(config.model.subsamples, SPLIT_REFITS)})
        encoded, config = replace(encoded, thriftily=True), config.model_copy(update={"model": model})
    fitted = fit(encoded, config, journal, BASELINES.get(name), imputers if name in BASELINES else None)
    model_fit = FoldFit.from_model(study, fitted.parameters.with_errors_times(share**0.5), fitted.references, test)
    is_awaited = study.share < 1 and name == study.config.model.predictor and fitted.parameters.uses_neighbors
    return replace(
        model_fit,
        imputers=fitted.imputers,
        references=fitted.references.drop(columns="features") if is_awaited else None,
    )
