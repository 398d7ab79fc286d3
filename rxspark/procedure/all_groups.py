"""What is learned from all groups together: the pooled predictor's shared model, and the support.

Both are fitted in one task on a sample of bounded size. Small groups go in whole, and large ones are thinned.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.cluster import RESULT, matrix, packed, pick, uniform, unpacked
from rxspark.method.pooled.shared import Shared, fit_shared
from rxspark.method.support import Support, fit_support
from rxspark.rules.classes import class_matrix

MOST_VISITS = 100_000
MOST_VALUES = 7_000_000


def fit_all_groups(
    references: DataFrame, sizes: Mapping[str, int], width: int, config: Config
) -> tuple[Shared | None, Support | None]:
    classes = class_matrix(list(sizes), config.policy)

    def fit(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.sort_values("visit_id")
        features, group, shared = matrix(rows["features"]), rows["group"].to_numpy(np.int64), None
        if config.model.predictor == "pooled":
            patients, outcome = rows["patient"].to_numpy(), rows["observed"].to_numpy()
            shared = fit_shared(features, patients, group, outcome, classes, config.model.solver)
        support = fit_support(features, group, len(classes)) if config.policy.support else None
        return packed((shared, support))

    each = _visits_per_group(list(sizes.values()), min(MOST_VISITS, MOST_VALUES // width))
    sampled = uniform("shared", config.seed, "visit_id") < pick([each / size for size in sizes.values()], "group")
    rows = references.where(sampled).select(
        "group", "visit_id", F.xxhash64("patient_id").alias("patient"), "observed", "features"
    )
    return unpacked(rows.groupBy().applyInPandas(fit, RESULT))[0]


def with_residuals(references: DataFrame, shared: Shared) -> DataFrame:
    """Make `outcome` what the shared model leaves of `observed`."""

    def subtract(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in filter(len, batches):
            known = (batch[name].to_numpy() for name in ("patient", "group", "observed"))
            yield batch.assign(outcome=shared.residuals(matrix(batch["features"]), *known)).drop(columns="patient")

    return references.withColumn("patient", F.xxhash64("patient_id")).mapInPandas(subtract, references.schema)


def _visits_per_group(sizes: list[int], total: int) -> float:
    """The largest cap on a group's visits that keeps all groups together within the total."""
    for taken, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - taken) > total:
            return total / (len(sizes) - taken)
        total -= size
    return float(max(sizes))
