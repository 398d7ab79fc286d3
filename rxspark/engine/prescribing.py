"""Prescribing: predict each treatment's outcome, then decide."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.block_join import Metric, predict_outcomes, with_predictions
from rxspark.engine.cluster import materialise, matrix, pick, uniform
from rxspark.engine.features import encode
from rxspark.engine.visits import Visits
from rxspark.errors import StorageError, plural
from rxspark.journal import Journal
from rxspark.method.arrays import Floats
from rxspark.method.labels import positions
from rxspark.method.model import Parameters, recommendable
from rxspark.method.policy import Policy, Situation

DECISIONS = """
    visit_id string, patient_id string, current_treatment string, recommended_treatment string,
    switched boolean, reason string, predicted_outcome double, current_outcome double,
    expected_outcome double, threshold double, activated boolean, current_has_model boolean,
    predicted array<double>, probability array<double>, mean array<double>, std array<double>,
    new_levels array<int>
"""


@dataclass(frozen=True)
class Tally:
    """Visits by reason, by recommended treatment, and by the feature in which they had a new level."""

    reasons: Counter[str]
    recommended: Counter[str]
    new_levels: Counter[str]
    switched: int
    without_model: int


@dataclass(frozen=True)
class Decisions:
    """One row per visit, from which the three result tables are cut."""

    frame: DataFrame
    treatments: list[str]
    tally: Tally

    @property
    def prescriptions(self) -> DataFrame:
        return self.frame.select(
            *("visit_id", "patient_id", "current_treatment", "recommended_treatment"),
            *("switched", "reason", "predicted_outcome"),
        )

    @property
    def thresholds(self) -> DataFrame:
        return self.frame.select("visit_id", "current_outcome", "expected_outcome", "threshold", "activated")

    @property
    def predictions(self) -> DataFrame:
        """A current treatment without a model gets a row too, so that a visit's probabilities add up to 1."""
        each = F.posexplode(F.arrays_zip("predicted", "probability", "mean", "std")).alias("group", "each")
        modelled = self.frame.select("visit_id", each).select(
            "visit_id",
            pick(self.treatments, "group").alias("treatment"),
            F.col("each.predicted").alias("predicted_outcome"),
            F.col("each.probability").alias("probability"),
            F.col("each.mean").alias("subsample_mean"),
            F.col("each.std").alias("subsample_std"),
        )
        unmodelled = self.frame.where(~F.col("current_has_model")).select(
            "visit_id",
            F.col("current_treatment").alias("treatment"),
            (~F.col("activated")).cast("double").alias("probability"),
        )
        return modelled.unionByName(unmodelled, allowMissingColumns=True) if self.tally.without_model else modelled


def policy_of(parameters: Parameters, config: Config) -> Policy:
    settings = config.policy
    xi = parameters.xi if settings.xi == "auto" else settings.xi
    return Policy(settings.mode == "randomized", xi, settings.epsilon, config.outcome.better == "higher")


def prescribe(
    visits: Visits, parameters: Parameters, references: DataFrame, config: Config, journal: Journal
) -> Decisions:
    """Recommend a treatment for each usable visit."""
    count, block_bytes = visits.census.usable, config.spark.block_megabytes * 2**20
    metrics = {m: Metric(group.fit.coef, group.neighbors, group.visits) for m, group in enumerate(parameters.groups)}
    with journal.stage("Predicting and deciding"):
        needed = "visit_id", "patient_id", "current_treatment", "current_outcome", "numbers", "labels"
        encoded = materialise(encode(visits.usable.select(*needed), parameters.encoder))
        predictions = predict_outcomes(encoded, count, references, metrics, block_bytes)
        decisions = materialise(_decide(encoded, count, predictions, parameters, config))
        tally = _tally(decisions, parameters)

    if not config.columns.current_outcome:
        journal.warn("There is no threshold, as columns.current_outcome is not set: the policy acts on every visit.")
    if tally.without_model:
        journal.warn(
            f"The current treatment of {plural(tally.without_model, 'visit')} has no model. It is kept unless "
            "the policy is activated."
        )
    for column, affected in tally.new_levels.items():
        journal.warn(f'"{column}" has a level that training never saw in {plural(affected, "visit")}.')
    return Decisions(decisions, parameters.treatments, tally)


def _decide(
    encoded: DataFrame, count: int, predictions: DataFrame, parameters: Parameters, config: Config
) -> DataFrame:
    policy, treatments = policy_of(parameters, config), np.array(parameters.treatments, dtype=object)
    candidates = recommendable(treatments, config.policy.never_recommend)
    has_threshold = config.columns.current_outcome is not None

    def decide(visits: pd.DataFrame, predicted: Floats) -> pd.DataFrame:
        if np.isnan(predicted).any():
            raise StorageError("The model was replaced or removed after it was loaded. Load it again.")
        current = positions(visits["current_treatment"], parameters.treatments)
        now = visits["current_outcome"].to_numpy(float) if has_threshold else None
        allowed = np.broadcast_to(candidates, predicted.shape)
        forecast = parameters.forecast(matrix(visits["features"]), predicted)
        decision = policy.decide(forecast, Situation(current, now, allowed, visits["draw"].to_numpy()))
        choice, staying = decision.choice, visits["current_treatment"]
        return visits[["visit_id", "patient_id", "current_outcome", "new_levels"]].assign(
            current_treatment=np.where(current >= 0, treatments[current], staying),
            recommended_treatment=np.where(choice >= 0, treatments[choice], staying),
            switched=choice != current,
            reason=decision.reason,
            predicted_outcome=np.where(choice >= 0, predicted[np.arange(len(visits)), choice], np.nan),
            expected_outcome=decision.expected_outcome,
            threshold=decision.threshold,
            activated=decision.activated,
            current_has_model=current >= 0,
            predicted=list(predicted),
            probability=list(decision.probabilities),
            mean=list(forecast.mean),
            std=list(forecast.std),
        )

    drawn = encoded.withColumn("draw", uniform("draw", config.seed, "visit_id"))
    block_bytes, width = config.spark.block_megabytes * 2**20, len(parameters.encoder.dimensions)
    return with_predictions(drawn, count, predictions, len(treatments), block_bytes, decide, DECISIONS, width)


def _tally(decisions: DataFrame, parameters: Parameters) -> Tally:
    has_model = F.col("switched") | F.col("current_has_model")
    recommended = F.when(has_model, F.col("recommended_treatment")).alias("treatment")
    rows = decisions.groupBy("reason", "switched", "current_has_model", "new_levels", recommended).count().collect()
    reasons, treatments, new_levels = Counter[str](), Counter[str](), Counter[str]()
    for row in rows:
        reasons[row.reason] += row["count"]
        if row.treatment:
            treatments[row.treatment] += row["count"]
        for place in row.new_levels:
            new_levels[parameters.encoder.categories[place].column] += row["count"]
    switched = sum(row["count"] for row in rows if row.switched)
    without_model = sum(row["count"] for row in rows if not row.current_has_model)
    return Tally(reasons, treatments, new_levels, switched, without_model)
