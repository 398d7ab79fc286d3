"""Each visit's K-NN prediction in every group: with the references broadcast if they fit a block, or by the join."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

from rxspark.engine.block_join import joined_means
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import RESULT, bucket, by_task, packed, unpacked
from rxspark.method.arrays import Floats
from rxspark.procedure.search import Neighborhoods, Search, blocks_of


def with_neighbor_means(
    visits: DataFrame,
    references: DataFrame | None,
    search: Search,
    finish: Callable[[pd.DataFrame, Floats], pd.DataFrame],
    schema: str,
) -> DataFrame:
    """See `Driver.with_neighbor_means`."""
    batches = search.batches

    def batched(frame: DataFrame, heavy: bool = False) -> GroupedData:
        """Spare partitions pay only where a batch holds the search itself."""
        frame = frame.withColumn("batch", bucket(batches, "visit_id"))
        return by_task(frame, batches, "batch") if heavy else frame.repartition(batches, "batch").groupBy("batch")

    def call(rows: pd.DataFrame, means_of: Callable[[pd.DataFrame], Floats]) -> pd.DataFrame:
        rows = rows.drop(columns="batch").sort_values("visit_id", ignore_index=True)
        return finish(rows, means_of(rows))

    if references is None:
        zeros = lambda rows: np.zeros((len(rows), search.groups))  # noqa: E731
        return materialise(batched(visits).applyInPandas(lambda rows: call(rows, zeros), schema))

    if sum(metric.visits for metric in search.metrics) <= search.block_rows:
        near = _gathered(references, search)  # they travel in the closure, which Spark sends to each executor once
        return materialise(batched(visits, heavy=True).applyInPandas(lambda rows: call(rows, near.means), schema))

    def line_up(rows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
        return call(rows, lambda ordered: _as_matrix(ordered, predicted, search.groups))

    visits = materialise(visits)
    tie, patient = F.xxhash64("visit_id").alias("tie"), F.xxhash64("patient_id").alias("patient")
    known = references.select("group", tie, patient, "outcome", "features")
    means = joined_means(visits.withColumn("patient", patient), known, search)
    result = materialise(batched(visits).cogroup(batched(means)).applyInPandas(line_up, schema))
    result.count()  # now, while the caches that it is made from are still held
    return result


def _gathered(references: DataFrame, search: Search) -> Neighborhoods:
    def pack(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return (packed(part) for batch in batches for part in blocks_of(batch))

    needed = references.select("group", "visit_id", "patient_id", "outcome", "features")
    return Neighborhoods(unpacked(needed.mapInPandas(pack, RESULT)), search)


def _as_matrix(visits: pd.DataFrame, predicted: pd.DataFrame, groups: int) -> Floats:
    places = pd.Index(visits["visit_id"]).get_indexer(predicted["visit_id"])
    if (places < 0).any():
        raise RuntimeError("The input changed while it was being read.")
    means = np.full((len(visits), groups), np.nan)
    means[places, predicted["group"].to_numpy(int)] = predicted["predicted"].to_numpy(float)
    return means
