"""Each visit's K-NN prediction in every group, lined up with the visit for the step that needs them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

from rxspark.engine.block_join import joined_means
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import SLOT, bucket, by_task
from rxspark.method.arrays import Floats
from rxspark.procedure.batches import matrix
from rxspark.procedure.search import Search


def with_neighbor_means(
    visits: DataFrame,
    references: DataFrame | None,
    search: Search,
    finish: Callable[[pd.DataFrame, Floats], pd.DataFrame],
    schema: str,
) -> DataFrame:
    """See `Driver.with_neighbor_means`."""
    batches, groups = search.batches, search.groups

    def batched(frame: DataFrame) -> GroupedData:
        return by_task(frame, batches, bucket(batches, "visit_id"))

    def call(rows: pd.DataFrame, predicted: pd.DataFrame | None = None) -> pd.DataFrame:
        rows = rows.drop(columns=SLOT).sort_values("visit_id", ignore_index=True)
        return finish(rows, np.zeros((len(rows), groups)) if predicted is None else _as_matrix(rows, predicted, groups))

    if references is None:
        return materialise(batched(visits).applyInPandas(lambda rows: call(rows), schema))

    tie, patient = F.xxhash64("visit_id").alias("tie"), F.xxhash64("patient_id").alias("patient")
    known = references.select("group", tie, patient, "outcome", "features")
    means, held = joined_means(visits.select("visit_id", patient, "features"), known, search)
    result = materialise(batched(visits).cogroup(batched(means)).applyInPandas(call, schema))
    if held:
        result.count()  # now, while the first round's results are still held
    return result


def _as_matrix(visits: pd.DataFrame, predicted: pd.DataFrame, groups: int) -> Floats:
    """A row of `predicted` has a visit's means from its `group` on."""
    places = pd.Index(visits["visit_id"]).get_indexer(predicted["visit_id"])
    means, filled = np.empty((len(visits), groups)), np.zeros((len(visits), groups), bool)
    for first, rows in predicted.groupby("group").indices.items():
        values = matrix(predicted["predicted"].iloc[rows])
        cells = places[rows], slice(first, first + values.shape[1])
        means[cells], filled[cells] = values, True
    if (places < 0).any() or not filled.all():
        raise RuntimeError("The input changed while it was being read.")
    return means
