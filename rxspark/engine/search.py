"""Each visit's K-NN prediction in every group: with the references broadcast if they fit a block, or by the join."""

from collections.abc import Callable, Iterator, Sequence
from math import ceil

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame, GroupedData
from pyspark.sql import functions as F

from rxspark.engine.block_join import ROW_BYTES, block_rows, joined_means
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import RESULT, bucket, by_task, matrix, packed, unpacked
from rxspark.method.arrays import Floats
from rxspark.method.knn.shortlists import Block, Metric

VISITS_PER_BATCH = 5_000

Finish = Callable[[pd.DataFrame, Floats], pd.DataFrame]


def with_neighbor_means(
    visits: DataFrame,
    count: int,
    references: DataFrame | None,
    metrics: Sequence[Metric],
    block_bytes: float,
    finish: Finish,
    schema: str,
) -> DataFrame:
    """Call `finish` on batches of visits, in id order, with the mean outcomes of their K nearest references as a
    matrix of visits by groups. A mean is NaN where there is no neighbour, and 0 if `references` is None.

    `visits` has about `count` rows with visit_id, patient_id and features. `references` has those, group and
    outcome. The batches depend on the ids and the count alone. The result is materialised.
    """
    visit_bytes = 8 * len(metrics[0].coef) + ROW_BYTES * (len(metrics) + 1)
    batches = ceil(max(count, 1) * max(visit_bytes / block_bytes, 1 / VISITS_PER_BATCH))
    visits = visits.withColumn("patient", F.xxhash64("patient_id"))

    def batched(frame: DataFrame, heavy: bool = False) -> GroupedData:
        """Spare partitions pay only where a batch holds the search itself."""
        frame = frame.withColumn("batch", bucket(batches, "visit_id"))
        return by_task(frame, batches, "batch") if heavy else frame.repartition(batches, "batch").groupBy("batch")

    def call(rows: pd.DataFrame, means_of: Callable[[pd.DataFrame], Floats]) -> pd.DataFrame:
        rows = rows.sort_values("visit_id", ignore_index=True)
        return finish(rows.drop(columns=["batch", "patient"]), means_of(rows))

    if references is None:
        zeros = lambda rows: np.zeros((len(rows), len(metrics)))  # noqa: E731
        return materialise(batched(visits).applyInPandas(lambda rows: call(rows, zeros), schema))

    tie, patient = F.xxhash64("visit_id").alias("tie"), F.xxhash64("patient_id").alias("patient")
    references = references.select("group", tie, patient, "outcome", "features")
    if sum(metric.visits for metric in metrics) <= block_rows(metrics, block_bytes):
        search = _broadcast(references, metrics)
        return materialise(batched(visits, heavy=True).applyInPandas(lambda rows: call(rows, search), schema))

    def line_up(rows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
        return call(rows, lambda ordered: _as_matrix(ordered, predicted, len(metrics)))

    visits = materialise(visits)
    means = joined_means(visits, count, references, metrics, block_bytes)
    result = materialise(batched(visits).cogroup(batched(means)).applyInPandas(line_up, schema))
    result.count()  # now, while the caches that it is made from are still held
    return result


def _broadcast(references: DataFrame, metrics: Sequence[Metric]) -> Callable[[pd.DataFrame], Floats]:
    """A search that carries the references in its closure, which Spark sends to each executor once."""

    def pack(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for group, rows in batch.groupby("group"):
                columns = (rows[name].to_numpy() for name in ("patient", "tie", "outcome"))
                yield packed((group, Block(matrix(rows["features"]), *columns)))

    parts = unpacked(references.mapInPandas(pack, RESULT))
    blocks = {group: Block.joined([part for own, part in parts if own == group]) for group in dict(parts)}

    def search(rows: pd.DataFrame) -> Floats:
        features, means = matrix(rows["features"]), np.full((len(rows), len(metrics)), np.nan)
        for group, block in blocks.items():
            means[:, group] = block.means(features, rows["patient"].to_numpy(), metrics[group])
        return means

    return search


def _as_matrix(visits: pd.DataFrame, predicted: pd.DataFrame, groups: int) -> Floats:
    places = pd.Index(visits["visit_id"]).get_indexer(predicted["visit_id"])
    if (places < 0).any():
        raise RuntimeError("The input changed while it was being read.")
    means = np.full((len(visits), groups), np.nan)
    means[places, predicted["group"].to_numpy(int)] = predicted["predicted"].to_numpy(float)
    return means
