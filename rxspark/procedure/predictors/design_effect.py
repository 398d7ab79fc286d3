"""Measuring how much repeated visits add to the variance of the groups' predictions, on a sample of the patients."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.knn.repeated_visits import design_effect, variance_terms
from rxspark.method.winsorizing import winsorize
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.predictors.arm_model import ArmModel

# Every pair of a group's sampled visits is looked at.
VISITS_PER_GROUP, VISITS_IN_ALL, MAX_DEVIATIONS = 1_000, 5_000, 4


def measure_design_effect(backend: Backend, references: Rows, groups: Sequence[ArmModel], seed: int) -> float:
    sizes = np.array([group.visits for group in groups])
    shares = np.minimum(VISITS_PER_GROUP / sizes, VISITS_IN_ALL / sizes.sum()).clip(max=1)
    sample = backend.sample(references, Draw("repeated visits", seed, "patient_id"), shares.tolist())
    return backend.whole(sample, partial(_of_sample, groups))


def _of_sample(groups: Sequence[ArmModel], sample: pd.DataFrame) -> float:
    terms = np.zeros(3)
    for number, rows in sample.sort_values(["patient_id", "visit_id"]).groupby("group"):
        group, rows = groups[number], rows.head(2 * VISITS_PER_GROUP)
        features = matrix(rows["features"])
        residuals, reach = rows["outcome"].to_numpy() - group.fit.predict(features), MAX_DEVIATIONS * group.noise
        residuals = winsorize(residuals - residuals.mean(), (-reach, reach))
        terms += variance_terms(features, hash_ids(rows["patient_id"]), residuals, group.metric)
    return design_effect(terms)
