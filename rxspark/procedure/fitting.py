"""Fitting, from visits to a model."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.caching import materialise
from rxspark.errors import plural
from rxspark.method.encoding import Encoder
from rxspark.method.pooled.shared import Shared
from rxspark.method.support import Support
from rxspark.method.tuning import NeighborLine, neighbor_line
from rxspark.procedure.all_groups import fit_all_groups, with_residuals
from rxspark.procedure.features import encode, learn_encoder
from rxspark.procedure.group_fits import fit_groups
from rxspark.procedure.group_tuning import tune_groups
from rxspark.procedure.groups import Grouping, plan_groups
from rxspark.procedure.held_out import is_held_out, tune_held_out
from rxspark.procedure.parameters import Group, Parameters
from rxspark.procedure.visits import Visits
from rxspark.runtime.journal import Journal


@dataclass(frozen=True)
class Training:
    """The encoded training visits.

    `references` has group, visit_id, patient_id, features, observed and outcome. The last is what the groups
    predict: the observed outcome, or with a `shared` model its residual.
    """

    grouping: Grouping
    encoder: Encoder
    references: DataFrame
    shared: Shared | None = None
    support: Support | None = None

    @property
    def sizes(self) -> list[int]:
        return list(self.grouping.sizes.values())


@dataclass(frozen=True)
class Choices:
    """r and K for each group, and the cross-validated error where they were tuned."""

    penalties: list[float]
    neighbors: list[int]
    errors: list[float | None]
    line: NeighborLine | None = None
    fallbacks: int = 0


def prepare(visits: Visits, config: Config, journal: Journal) -> Training:
    grouping = plan_groups(visits, config, journal)
    with journal.stage("Learning feature scales"):
        encoder = learn_encoder(visits, config.model.min_level_visits, journal)
    training = grouping.label(visits.training).select(
        "group", "visit_id", "patient_id", F.col("future_outcome").alias("outcome"), "numbers", "labels"
    )
    references = materialise(
        encode(training, encoder).drop("imputed", "new_levels").withColumn("observed", F.col("outcome"))
    )
    if config.model.predictor != "pooled" and not config.policy.support:
        return Training(grouping, encoder, references)
    with journal.stage("Fitting what all treatments share"):
        shared, support = fit_all_groups(references, grouping.sizes, len(encoder.dimensions), config)
    if shared:
        residuals = materialise(with_residuals(references, shared))
        residuals.count()  # now, while the cache that they are made from is still held
        references = residuals
    return Training(grouping, encoder, references, shared, support)


def fit_parameters(training: Training, config: Config, journal: Journal) -> Parameters:
    """Tune r and K, fit RLAD per treatment with Algorithm 1's refits, and tune ξ."""
    references, sizes, settings = training.references, training.sizes, config.model
    choices = _choose(training, config, journal)
    with journal.stage(f"Fitting RLAD with {settings.subsamples} refits"):
        held_out = is_held_out(sum(sizes), config.seed)
        fits = fit_groups(
            references, sizes, choices.penalties, held_out, len(training.encoder.dimensions), config, journal
        )
    if fallbacks := choices.fallbacks + sum(fit.fallbacks for fit in fits):
        journal.warn(f"The interior point could not certify {plural(fallbacks, 'fit')}, which cvxpy solved.")

    groups = tuple(
        Group(
            treatment,
            size,
            choices.penalties[m],
            choices.neighbors[m],
            fit.fit,
            fit.spread,
            choices.errors[m],
            fit.noise,
        )
        for m, ((treatment, size), fit) in enumerate(zip(training.grouping.sizes.items(), fits, strict=True))
    )
    tuned_xi, knn_share = 0.0, 1.0
    if config.policy.xi == "auto" or training.shared:
        with journal.stage("Tuning on held-out patients"):
            tuned_xi, knn_share = tune_held_out(references, groups, fits, training.shared, config)
    return Parameters(
        encoder=training.encoder,
        groups=groups,
        too_small=training.grouping.too_small,
        neighbor_line=choices.line,
        xi=tuned_xi if config.policy.xi == "auto" else config.policy.xi,
        subsample_fraction=settings.subsample_fraction,
        shared=training.shared,
        knn_share=knn_share,
        support=training.support,
    )


def _choose(training: Training, config: Config, journal: Journal) -> Choices:
    sizes, settings, grid = training.sizes, config.model, config.model.penalties
    given = None if settings.neighbors == "auto" else [min(settings.neighbors, size) for size in sizes]
    if given and settings.penalty != "auto":
        return Choices([settings.penalty] * len(sizes), given, [None] * len(sizes))
    with journal.stage("Tuning r and K"):
        tuned, fallbacks = tune_groups(training.references, sizes, settings, config.seed)
    line = neighbor_line(tuned)
    return Choices(
        penalties=[grid[group.penalty_index] for group in tuned],
        neighbors=given or [line(size) for size in sizes],
        errors=[group.error for group in tuned],
        line=None if given else line,
        fallbacks=fallbacks,
    )
