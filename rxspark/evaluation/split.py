"""One split into training and test patients: fitting each group, and forecasting with the fits.

This is the engine's procedure on arrays, for any learner.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, sqrt

import numpy as np

from rxspark.config import Config
from rxspark.evaluation.baselines import Trained, learner, train
from rxspark.evaluation.sample import Sample, is_held_out, is_test, scrambled
from rxspark.method.arrays import Flags, Floats
from rxspark.method.encoding import Encoder, Kind
from rxspark.method.knn.neighbors import mean_outcome, nearest
from rxspark.method.labels import label_key
from rxspark.method.policy import Forecast, best_xi, xi_costs, xi_grid
from rxspark.method.pooled.shared import Shared, agreement, fit_shared, knn_share
from rxspark.method.support import Support, fit_support
from rxspark.method.tuning import FOLDS, neighbor_line
from rxspark.procedure.parameters import own_forecast, recommendable, with_shared
from rxspark.rules.classes import class_matrix

PAPER_PREDICTORS = ("lasso", "cart", "ols_knn", "rlad_knn")

GroupFits = Mapping[int, Mapping[str, Trained]]


@dataclass(frozen=True)
class Study:
    """What is evaluated. `predictors` must include rlad_knn, which imputes the paper's counterfactuals."""

    config: Config
    kinds: dict[str, Kind]
    treatments: list[str]
    predictors: Sequence[str]
    subgroups: Sequence[str] = ()

    @property
    def candidates(self) -> Flags:
        return recommendable(self.treatments, self.config.policy.never_recommend)

    @property
    def sign(self) -> int:
        return -1 if self.config.outcome.better == "higher" else 1

    @property
    def current_is_given(self) -> bool:
        columns = self.config.columns
        return label_key(columns.current_treatment or columns.treatment) == label_key(columns.treatment)

    def is_test(self, sample: Sample, repetition: int) -> Flags:
        return is_test(sample.patient, repetition, self.config.seed)


@dataclass(frozen=True)
class Common:
    """What a split learns from all its training visits together."""

    encoder: Encoder
    shared: Shared | None
    support: Support | None


def fit_common(study: Study, training: Sample) -> Common:
    config, groups = study.config, len(study.treatments)
    encoder = training.learn_encoder(study.kinds, config.model.min_level_visits)
    features, shared = training.features(encoder), None
    if "pooled" in study.predictors:
        classes = class_matrix(study.treatments, config.policy)
        shared = fit_shared(features, training.patient, training.given, training.outcome, classes, config.model.solver)
    return Common(encoder, shared, fit_support(features, training.given, groups) if config.policy.support else None)


def fit_group(study: Study, common: Common, training: Sample) -> dict[str, Trained] | None:
    """Every predictor on one treatment's training visits, or None if they are too few for folds."""
    if len(np.unique(training.patient)) < FOLDS:
        return None
    config, features = study.config, training.features(common.encoder)
    patients, held_out = scrambled(training.patient, f"folds/{config.seed}"), is_held_out(training.patient, config.seed)
    return {
        name: train(
            learner(name, config.model),
            features,
            _target(name, common, training, features),
            patients,
            held_out,
            config.model,
            config.seed,
        )
        for name in study.predictors
    }


def _target(name: str, common: Common, sample: Sample, features: Floats) -> Floats:
    if name == "pooled" and common.shared:
        return common.shared.residuals(features, sample.patient, sample.given, sample.outcome)
    return sample.outcome


class Forecaster:
    """One predictor, fitted to a split. A treatment without a model has NaN in every column."""

    def __init__(self, study: Study, name: str, common: Common, groups: GroupFits, training: Sample) -> None:
        self.study, self.name, self.common, self.training = study, name, common, training
        self.groups = {group: fits[name] for group, fits in sorted(groups.items())}
        self.learner = learner(name, study.config.model)
        self.sizes = np.bincount(training.given, minlength=len(study.treatments))
        self.line = neighbor_line([fit.tuned for fit in self.groups.values()])
        self.shared = common.shared if name == "pooled" else None
        self.held_out = is_held_out(training.patient, study.config.seed)

    def neighbors(self, group: int, visits: int) -> int:
        """K for a group when it has this many visits."""
        fixed = self.learner.neighbors
        return min(visits, ceil(fixed * sqrt(visits / self.sizes[group]))) if fixed else self.line(visits)

    def forecast(self, test: Sample) -> Forecast:
        features, predicted = test.features(self.common.encoder), self._predict(test, self.training)
        (mean, std), sampling = np.full((2, *predicted.shape), np.nan), np.zeros(predicted.shape[1])
        for group, trained in self.groups.items():
            mean[:, group], std[:, group] = trained.spread.at(features)
            sampling[group] = trained.noise**2 / self.neighbors(group, self.sizes[group])
        own = own_forecast(predicted, mean, std, sampling, self.study.config.model.subsample_fraction)
        return with_shared(own, self.shared, self.knn_share, features)

    def impute(self, sample: Sample, without_held_out: bool = False) -> Floats:
        """The paper's counterfactuals: neighbours from the sample itself, and the observed outcome where known."""
        imputed = self._predict(sample, sample, without_held_out)
        imputed[np.arange(len(sample)), sample.given] = sample.outcome
        return imputed

    @cached_property
    def held_out_imputed(self) -> Floats:
        return self.impute(self.training[self.held_out], without_held_out=True)

    @cached_property
    def knn_share(self) -> float:
        if not self.shared:
            return 1.0
        visits = self.training[self.held_out]
        residuals = _target(self.name, self.common, visits, visits.features(self.common.encoder))
        return knn_share(agreement(self._held_out_predicted[np.arange(len(visits)), visits.given], residuals))

    def tune_xi(self, imputer: "Forecaster") -> float:
        config = self.study.config
        if config.policy.xi != "auto":
            return config.policy.xi
        errors = [trained.typical_error for trained in self.groups.values()]
        grid = xi_grid(float(np.average(errors, weights=self.sizes[list(self.groups)])))
        predicted = np.where(self.study.candidates, self._held_out_predicted, np.nan)
        if self.shared:
            base, _ = self.shared.predict(self.training[self.held_out].features(self.common.encoder))
            predicted = base + self.knn_share * predicted
        return best_xi(grid, xi_costs(grid, predicted, imputer.held_out_imputed, config.outcome.better == "higher"))

    @cached_property
    def _held_out_predicted(self) -> Floats:
        return self._predict(self.training[self.held_out], self.training[~self.held_out], without_held_out=True)

    def _predict(self, queries: Sample, references: Sample, without_held_out: bool = False) -> Floats:
        """The groups' own predictions, with neighbours from `references`."""
        asked, known = queries.features(self.common.encoder), references.features(self.common.encoder)
        target = _target(self.name, self.common, references, known)
        predicted = np.full((len(queries), len(self.study.treatments)), np.nan)
        for group, trained in self.groups.items():
            fit, rows = trained.without_held_out if without_held_out else trained.fit, references.given == group
            if not self.learner.knn:
                predicted[:, group] = fit.predict(asked)
            elif rows.any():
                patients = queries.patient, references.patient[rows]
                found = nearest(asked, known[rows], fit.coef, self.neighbors(group, int(rows.sum())), patients)
                predicted[:, group] = mean_outcome(found.outcomes(target[rows]))
        return predicted


def forecasters(study: Study, common: Common, groups: GroupFits, training: Sample) -> dict[str, Forecaster]:
    return {name: Forecaster(study, name, common, groups, training) for name in study.predictors}


def fit_split(study: Study, training: Sample) -> dict[str, Forecaster]:
    """Both stages in this process. On Spark, each call of either is a task."""
    common = fit_common(study, training)
    fits = {
        group: fit_group(study, common, training[training.given == group]) for group in range(len(study.treatments))
    }
    return forecasters(study, common, {group: fit for group, fit in fits.items() if fit}, training)
