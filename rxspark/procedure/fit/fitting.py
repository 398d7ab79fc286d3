"""Fitting, from the training visits to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from rxspark.config import Config
from rxspark.errors import plural
from rxspark.intake.profiling.column_stats import ColumnStats
from rxspark.method.encoding import Encoder, Kind
from rxspark.method.knn.shortlists import Metric
from rxspark.method.labels import treatment_positions
from rxspark.method.links import OutcomeKind
from rxspark.method.rlad.refits import WITHOUT_HELD_OUT, RefitSpec
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import column_types
from rxspark.procedure.data.features import check_encoder, encode, learn_encoder
from rxspark.procedure.data.groups import Grouping, plan_groups
from rxspark.procedure.data.leaks import Leak, find_leaks
from rxspark.procedure.data.tallies import Tallies
from rxspark.procedure.data.visits import OutcomeSummary, Visits
from rxspark.procedure.fit.joint_fit import JointFit, fit_jointly, with_residuals
from rxspark.procedure.fit.temperature_tuning import HeldOut, held_out_metrics, tune_held_out
from rxspark.procedure.model import fit_warnings
from rxspark.procedure.model.fitted_model import REFERENCES, ArmModel, FittedModel
from rxspark.procedure.predictors.group_fits import GroupFits, fit_groups
from rxspark.procedure.predictors.group_tuning import Hyperparameters, tune_groups
from rxspark.procedure.predictors.learners import Learner, own_learner, tuned_for
from rxspark.runtime.journal import Journal


@dataclass(frozen=True)
class Training:
    """The visits to learn from, their groups, how they are encoded, what is usual in each column, and any leaks.

    A few wild outcomes are pulled in to the `believed` range where a mean is fitted, which one of them could ruin.
    """

    backend: Backend
    visits: Rows
    grouping: Grouping
    encoder: Encoder
    tallies: Tallies
    kind: OutcomeKind
    believed: tuple[float, float]
    column_stats: dict[str, ColumnStats] = field(default_factory=dict)
    leaks: Sequence[Leak] = ()

    @classmethod
    def from_visits(cls, visits: Visits, config: Config, journal: Journal) -> "Training":
        """Whatever a fit would refuse is refused here."""
        grouping = plan_groups(visits, config, journal)
        return cls.examined(visits, grouping, config, journal)

    @classmethod
    def examined(cls, visits: Visits, grouping: Grouping, config: Config, journal: Journal) -> "Training":
        backend, rows = visits.backend, visits.training
        training = cls.encoded(backend, rows, grouping, visits.kinds, visits.outcome, config, journal)
        for message in training.cautions(config):
            journal.warn(message)
        with journal.stage("Looking for leaks"):
            leaks = find_leaks(backend, rows, grouping.visits, visits.cleaner, training.encoder, config)
        for leak in leaks:
            journal.warn(leak.warning)
        return replace(training, column_stats=visits.column_stats, leaks=leaks)

    def cautions(self, config: Config) -> list[str]:
        tallied = fit_warnings.of_tallies(self.tallies, list(self.grouping.sizes), self.kind, config)
        return [*tallied, *fit_warnings.of_units(self.kind, config)]

    @classmethod
    def encoded(
        cls,
        backend: Backend,
        visits: Rows,
        grouping: Grouping,
        kinds: Mapping[str, Kind],
        outcome: OutcomeSummary,
        config: Config,
        journal: Journal,
    ) -> "Training":
        with journal.stage("Learning feature scales"):
            encoder = learn_encoder(backend, visits, grouping.visits, kinds, config)
        check_encoder(encoder, journal)
        return cls(
            backend, visits, grouping, encoder, Tallies.from_visits(backend, visits, list(grouping.sizes)), *outcome
        )


@dataclass(frozen=True)
class FitResult:
    """A model. `imputers` are the metrics by which its ξ was scored."""

    parameters: FittedModel
    references: Rows
    imputers: Sequence[Metric]


def fit(
    training: Training,
    config: Config,
    journal: Journal,
    learner: Learner | None = None,
    imputers: Sequence[Metric] | None = None,
) -> FitResult:
    """Encode, fit what all treatments share, tune r and K, fit each treatment with its refits, and tune ξ.

    A baseline gives its own `learner`, and the `imputers` of the paper's fit to the same visits.
    """
    backend, sizes, width = training.backend, training.grouping.sizes, len(training.encoder.dimensions)
    kind, is_baseline, held_out = training.kind, learner is not None, HeldOut.among(sum(sizes.values()), config.seed)
    learner = tuned_for(learner, kind) if learner else own_learner(config.model, kind)
    needed = ["visit_id", "patient_id", "current_treatment", "treatment", "future_outcome", "numbers", "labels"]
    encode_batch = partial(_as_references, training.encoder, list(sizes), training.believed)
    references = backend.keep(backend.map(training.visits[needed], encode_batch, REFERENCES))

    together = JointFit()
    if not is_baseline:
        with journal.stage("Fitting what all treatments share"):
            counts = training.tallies.by_prior_treatment(config)
            together = fit_jointly(backend, references, list(sizes), counts, width, kind, config)
    shared = together.shared if config.model.predictor == "pooled" else None
    if shared:
        # Now, while the rows that they are made from are still kept.
        references = backend.keep(backend.map(references, partial(with_residuals, shared), REFERENCES), now=True)

    choices = tune_groups(backend, references, list(sizes.values()), learner, config.seed, journal)
    regression = "RLAD" if kind == "continuous" else "the mean"
    with journal.stage(f"Fitting {regression} with {config.model.subsamples} refits"):
        fits = fit_groups(backend, references, _plans(sizes, width, choices, config), learner, held_out, journal)
    if fallbacks := choices.fallbacks + sum(own.fallbacks for own in fits):
        journal.warn(f"The interior point could not certify {plural(fallbacks, 'fit')}, which cvxpy solved.")
    groups = _groups(sizes, choices, fits)

    tuned_xi, knn_share, imputers = 0.0, 1.0, imputers or held_out_metrics(groups, fits)
    if config.policy.xi == "auto" or shared:
        with journal.stage("Tuning on held-out patients"):
            tuned_xi, knn_share = tune_held_out(
                backend, references, held_out, groups, fits, imputers, shared, kind, config
            )

    parameters = FittedModel(
        encoder=training.encoder,
        groups=groups,
        too_small=training.grouping.too_small,
        neighbor_line=choices.line,
        xi=tuned_xi if config.policy.xi == "auto" else config.policy.xi,
        subsample_fraction=config.model.subsample_fraction,
        shared=shared,
        knn_share=knn_share,
        support=together.support,
        unmodelled=training.tallies.unmodelled,
        column_stats=training.column_stats,
        kind=kind,
        moves=together.moves,
        effects=together.effects,
        guide=None if shared else together.shared,
    )
    for message in () if is_baseline else fit_warnings.of_weights(parameters):
        journal.warn(message)
    return FitResult(parameters, references, imputers)


def _as_references(
    encoder: Encoder, treatments: list[str], believed: tuple[float, float], batch: pd.DataFrame
) -> pd.DataFrame:
    """The visits of treatments without a model are dropped."""
    group, outcome = treatment_positions(batch["treatment"], treatments), batch["future_outcome"]
    columns = {"group": group.astype("int32"), "visit_id": batch["visit_id"], "patient_id": batch["patient_id"]}
    columns |= {"features": list(encode(encoder, batch)[0]), "observed": outcome, "outcome": outcome.clip(*believed)}
    columns["current"] = treatment_positions(batch["current_treatment"], treatments).astype("int32")
    return pd.DataFrame(columns)[list(column_types(REFERENCES))][group >= 0]


def _plans(sizes: Mapping[str, int], width: int, choices: Hyperparameters, config: Config) -> list[RefitSpec]:
    settings = config.model
    numbers = range(WITHOUT_HELD_OUT, settings.subsamples)
    return [
        RefitSpec(numbers, size, width, penalty, settings.subsample_fraction, config.seed, settings.solver)
        for size, penalty in zip(sizes.values(), choices.penalties, strict=True)
    ]


def _groups(sizes: Mapping[str, int], choices: Hyperparameters, fits: Sequence[GroupFits]) -> tuple[ArmModel, ...]:
    return tuple(
        ArmModel(
            name, size, choices.penalties[m], choices.neighbors[m], own.fit, own.spread, choices.errors[m], own.noise
        )
        for m, ((name, size), own) in enumerate(zip(sizes.items(), fits, strict=True))
    )
