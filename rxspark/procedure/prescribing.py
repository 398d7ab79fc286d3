"""Prescribing: predict each treatment's outcome, then decide."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.cluster import pick, uniform
from rxspark.engine.search import with_neighbor_means
from rxspark.errors import plural
from rxspark.method.knn.shortlists import Metric
from rxspark.method.policy import Reason
from rxspark.procedure import drift
from rxspark.procedure.deciding import DECISIONS, PER_TREATMENT, STATUSES, decide_visits
from rxspark.procedure.features import encode
from rxspark.procedure.parameters import Parameters
from rxspark.procedure.visits import Visits
from rxspark.runtime.journal import Journal


@dataclass(frozen=True)
class Tally:
    """Visits by reason, by recommended treatment, and by the feature in which they had a new level."""

    reasons: Counter[str]
    recommended: Counter[str]
    new_levels: Counter[str]
    switched: int
    without_model: int
    to_review: int


@dataclass(frozen=True)
class Decisions:
    """One row per visit, from which the result tables are cut."""

    frame: DataFrame
    treatments: list[str]
    tally: Tally
    findings: list[drift.Finding]

    @property
    def prescriptions(self) -> DataFrame:
        return self.frame.select(
            *("visit_id", "patient_id", "current_treatment", "recommended_treatment"),
            *("switched", "reason", "predicted_outcome", "needs_review"),
            F.date_from_unix_date(F.col("visit_day").cast("int")).alias("visit_date"),
        )

    @property
    def thresholds(self) -> DataFrame:
        return self.frame.select("visit_id", "current_outcome", "expected_outcome", "threshold", "activated")

    @property
    def predictions(self) -> DataFrame:
        """A current treatment without a model gets a row too, so that a visit's probabilities add up to 1."""
        each = F.posexplode(F.arrays_zip(*(f"each_{name}" for name in PER_TREATMENT))).alias("group", "each")
        numbers = [F.nanvl(f"each.each_{name}", F.lit(None)).alias(name) for name in PER_TREATMENT if name != "status"]
        modelled = self.frame.select("visit_id", each).select(
            "visit_id",
            pick(self.treatments, "group").alias("treatment"),
            pick(STATUSES, "each.each_status").alias("status"),
            *numbers,
        )
        unmodelled = self.frame.where(~F.col("current_has_model")).select(
            "visit_id",
            F.col("current_treatment").alias("treatment"),
            F.when(F.col("reason") == Reason.CURRENT_FORBIDDEN.value, "forbidden")
            .otherwise("no_model")
            .alias("status"),
            F.col("recommended_treatment").eqNullSafe(F.col("current_treatment")).cast("double").alias("probability"),
        )
        return modelled.unionByName(unmodelled, allowMissingColumns=True) if self.tally.without_model else modelled


def prescribe(
    visits: Visits, parameters: Parameters, references: DataFrame, config: Config, journal: Journal
) -> Decisions:
    """Recommend a treatment for each usable visit."""
    count = visits.census.usable
    metrics = [Metric(group.fit.coef, group.neighbors, group.visits) for group in parameters.groups]
    with journal.stage("Predicting and deciding"):
        found = drift.report(list(drift.feature_drift(visits, parameters, config.drift)), config.drift, journal)
        needed = "visit_id", "patient_id", "current_treatment", "current_outcome", "numbers", "labels", "rules"
        drawn = visits.usable.select(
            *needed,
            uniform("draw", config.seed, "visit_id").alias("draw"),
            F.unix_date("visit_date").cast("double").alias("visit_day"),
        )
        decisions = with_neighbor_means(
            encode(drawn, parameters.encoder),
            count,
            references if parameters.knn_share else None,
            metrics,
            config.spark.block_bytes,
            partial(decide_visits, parameters, config),
            DECISIONS,
        )
        tally = _tally(decisions, parameters)

    if not config.columns.current_outcome and config.policy.switch == "threshold":
        journal.warn("There is no threshold, as columns.current_outcome is not set: the policy acts on every visit.")
    labels = drift.label_drift(count, tally.without_model, tally.new_levels, parameters, config.drift)
    found += drift.report(list(labels), config.drift, journal)
    if tally.to_review:
        journal.warn(f"Marked {plural(tally.to_review, 'visit')} for review: see prescriptions.needs_review.")
    return Decisions(decisions, parameters.treatments, tally, found)


def _tally(decisions: DataFrame, parameters: Parameters) -> Tally:
    has_model = F.col("switched") | F.col("current_has_model")
    recommended = F.when(has_model, F.col("recommended_treatment")).alias("treatment")
    rows = (
        decisions.groupBy("reason", "switched", "needs_review", "current_has_model", "new_levels", recommended)
        .count()
        .collect()
    )
    reasons, treatments, new_levels = Counter[str](), Counter[str](), Counter[str]()
    for row in rows:
        reasons[row.reason] += row["count"]
        if row.treatment:
            treatments[row.treatment] += row["count"]
        for place in row.new_levels:
            new_levels[parameters.encoder.categories[place].column] += row["count"]
    switched = sum(row["count"] for row in rows if row.switched)
    without_model = sum(row["count"] for row in rows if not row.current_has_model)
    return Tally(
        reasons, treatments, new_levels, switched, without_model, sum(row["count"] for row in rows if row.needs_review)
    )
