"""Fitting, from the training visits to a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from rxspark.config import Config
from rxspark.errors import plural
from rxspark.intake.usual import Usual
from rxspark.method.encoding import Encoder, Kind
from rxspark.method.knn.shortlists import Metric
from rxspark.method.labels import treatment_positions
from rxspark.method.rlad.refits import WITHOUT_HELD_OUT, Plan
from rxspark.procedure.all_groups import fit_all_groups, with_residuals
from rxspark.procedure.driver import Driver, Rows
from rxspark.procedure.features import check_encoder, encode, learn_encoder
from rxspark.procedure.group_fits import GroupFits, fit_groups
from rxspark.procedure.group_tuning import Choices, tune_groups
from rxspark.procedure.groups import Grouping, plan_groups
from rxspark.procedure.held_out import HeldOut, held_out_metrics, tune_held_out
from rxspark.procedure.leaks import Leak, find_leaks
from rxspark.procedure.learners import Learner, Rlad
from rxspark.procedure.parameters import Group, Parameters
from rxspark.procedure.visits import Visits
from rxspark.runtime.journal import Journal

# The past visits that K-NN searches. `outcome` is what the groups predict: the `observed` one, or under the pooled
# predictor what the shared model leaves of it.
REFERENCES = "group int, visit_id string, patient_id string, features array<double>, observed double, outcome double"


@dataclass(frozen=True)
class Training:
    """The visits to learn from, their groups, how they are encoded, what is usual in each column, and any leaks."""

    driver: Driver
    visits: Rows
    grouping: Grouping
    encoder: Encoder
    usual: dict[str, Usual] = field(default_factory=dict)
    leaks: Sequence[Leak] = ()

    @classmethod
    def of(cls, visits: Visits, config: Config, journal: Journal) -> "Training":
        """Whatever a fit would refuse is refused here."""
        grouping = plan_groups(visits, config, journal)
        return cls.examined(visits, grouping, config, journal)

    @classmethod
    def examined(cls, visits: Visits, grouping: Grouping, config: Config, journal: Journal) -> "Training":
        driver, rows = visits.driver, visits.training
        training = cls.encoded(driver, rows, grouping, visits.kinds, config, journal)
        with journal.stage("Looking for leaks"):
            leaks = find_leaks(driver, rows, grouping.visits, visits.cleaner, training.encoder, config)
        for leak in leaks:
            journal.warn(leak.warning)
        return replace(training, usual=visits.usual, leaks=leaks)

    @classmethod
    def encoded(
        cls,
        driver: Driver,
        visits: Rows,
        grouping: Grouping,
        kinds: Mapping[str, Kind],
        config: Config,
        journal: Journal,
    ) -> "Training":
        with journal.stage("Learning feature scales"):
            encoder = learn_encoder(driver, visits, grouping.visits, kinds, config)
        check_encoder(encoder, journal)
        return cls(driver, visits, grouping, encoder)


@dataclass(frozen=True)
class Fitted:
    """A model. `imputers` are the metrics by which its ξ was scored."""

    parameters: Parameters
    references: Rows
    imputers: Sequence[Metric]


def fit(
    training: Training,
    config: Config,
    journal: Journal,
    learner: Learner | None = None,
    imputers: Sequence[Metric] | None = None,
) -> Fitted:
    """Encode, fit what all treatments share, tune r and K, fit RLAD per treatment with its refits, and tune ξ.

    A baseline gives its own `learner`, and the `imputers` of RLAD's fit to the same visits.
    """
    driver, sizes, width = training.driver, training.grouping.sizes, len(training.encoder.dimensions)
    learner, held_out = learner or Rlad.of(config.model), HeldOut.among(sum(sizes.values()), config.seed)
    needed = training.visits[["visit_id", "patient_id", "treatment", "future_outcome", "numbers", "labels"]]
    references = driver.keep(driver.map(needed, partial(_as_references, training.encoder, list(sizes)), REFERENCES))

    shared = support = None
    if config.model.predictor == "pooled" or config.policy.support:
        with journal.stage("Fitting what all treatments share"):
            shared, support = fit_all_groups(driver, references, sizes, width, config)
    if shared:
        # Now, while the rows that they are made from are still kept.
        references = driver.keep(driver.map(references, partial(with_residuals, shared), REFERENCES), now=True)

    choices = tune_groups(driver, references, list(sizes.values()), learner, config.seed, journal)
    with journal.stage(f"Fitting RLAD with {config.model.subsamples} refits"):
        fits = fit_groups(driver, references, _plans(sizes, width, choices, config), learner, held_out, journal)
    if fallbacks := choices.fallbacks + sum(own.fallbacks for own in fits):
        journal.warn(f"The interior point could not certify {plural(fallbacks, 'fit')}, which cvxpy solved.")
    groups = _groups(sizes, choices, fits)

    tuned_xi, knn_share, imputers = 0.0, 1.0, imputers or held_out_metrics(groups, fits)
    if config.policy.xi == "auto" or shared:
        with journal.stage("Tuning on held-out patients"):
            tuned_xi, knn_share = tune_held_out(driver, references, held_out, groups, fits, imputers, shared, config)

    parameters = Parameters(
        encoder=training.encoder,
        groups=groups,
        too_small=training.grouping.too_small,
        neighbor_line=choices.line,
        xi=tuned_xi if config.policy.xi == "auto" else config.policy.xi,
        subsample_fraction=config.model.subsample_fraction,
        shared=shared,
        knn_share=knn_share,
        support=support,
        unmodelled=_unmodelled_share(training),
        usual=training.usual,
    )
    return Fitted(parameters, references, imputers)


def _as_references(encoder: Encoder, treatments: list[str], batch: pd.DataFrame) -> pd.DataFrame:
    """The visits of treatments without a model are dropped."""
    group, outcome = treatment_positions(batch["treatment"], treatments), batch["future_outcome"]
    columns = {"group": group.astype("int32"), "visit_id": batch["visit_id"], "patient_id": batch["patient_id"]}
    columns |= {"features": list(encode(encoder, batch)[0]), "observed": outcome, "outcome": outcome}
    return pd.DataFrame(columns)[group >= 0]


def _plans(sizes: Mapping[str, int], width: int, choices: Choices, config: Config) -> list[Plan]:
    settings = config.model
    numbers = range(WITHOUT_HELD_OUT, settings.subsamples)
    return [
        Plan(numbers, size, width, penalty, settings.subsample_fraction, config.seed, settings.solver)
        for size, penalty in zip(sizes.values(), choices.penalties, strict=True)
    ]


def _groups(sizes: Mapping[str, int], choices: Choices, fits: Sequence[GroupFits]) -> tuple[Group, ...]:
    return tuple(
        Group(name, size, choices.penalties[m], choices.neighbors[m], own.fit, own.spread, choices.errors[m], own.noise)
        for m, ((name, size), own) in enumerate(zip(sizes.items(), fits, strict=True))
    )


def _unmodelled_share(training: Training) -> float:
    treatments = list(training.grouping.sizes)

    def count(batch: pd.DataFrame) -> int:
        return int((treatment_positions(batch["current_treatment"], treatments) < 0).sum())

    return training.driver.total(training.visits[["current_treatment"]], count, 0) / training.grouping.visits
