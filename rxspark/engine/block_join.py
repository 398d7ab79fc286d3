"""Exact weighted K-NN as a block cross-join.

Queries and references are cut into blocks of bounded size, and each pair of blocks is one task, which
finds each visit's K nearest by a matrix product. Small groups share a reference block and are finished
in that task. A larger group spans several blocks, whose lists are merged per visit. Pairs of visits exist
only inside a task's matrix, never as rows. The weights reach the executors in the tasks' closures.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.engine.cluster import bucket, by_task, cores, each_of, matrix, pick
from rxspark.method.arrays import Floats, Ints
from rxspark.method.neighbors import Neighbors, mean_outcome, merge_nearest, nearest

PREDICTIONS = "visit_id string, group int, predicted double"
CANDIDATE = np.dtype([("distance", "f8"), ("tie", "i8"), ("outcome", "f8")])
# What a row costs in a block besides its features.
ROW_BYTES = 100

Reducer = Callable[[Neighbors, Ints, Floats, int], object]


@dataclass(frozen=True)
class Metric:
    """One group's weights β and its K. `visits` is its size, or an estimate, and only shapes the blocks."""

    coef: Floats
    neighbors: int
    visits: int


def predict_outcomes(
    queries: DataFrame, count: int, references: DataFrame, metrics: Mapping[int, Metric], block_bytes: float
) -> DataFrame:
    """The mean outcome of each query's K nearest references in each group, her own visits left out.

    `queries` has about `count` rows of visit_id, patient_id and features. `references` has those, group and
    outcome. The result has visit_id, group and predicted, which is null where no neighbour exists.
    """
    row_bytes = ROW_BYTES + 8 * len(next(iter(metrics.values())).coef)
    rows = max(1, int(block_bytes / row_bytes))
    whole = {group: metric for group, metric in metrics.items() if metric.visits <= rows}
    split = {group: metric for group, metric in metrics.items() if metric.visits > rows}

    def query_blocks(groups: Mapping[int, Metric]) -> int:
        list_bytes = CANDIDATE.itemsize * max(metric.neighbors for metric in groups.values())
        by_size = ceil(count * max(row_bytes, list_bytes, 32 * len(groups)) / block_bytes)
        return max(1, by_size, min(2 * cores(queries.sparkSession), count // 1000))

    parts = []
    if whole:
        blocks = _pack(whole, rows)
        parts.append(_join(queries, query_blocks(whole), references, whole, blocks, _mean, PREDICTIONS))
    if split:
        blocks = _cut(split, rows)
        schema = "visit_id string, group int, candidates binary"
        lists = _join(queries, query_blocks(split), references, split, blocks, _candidates, schema)
        parts.append(_merge(lists, split, query_blocks(split) * max(map(len, blocks.values()))))
    return parts[0] if len(parts) == 1 else parts[0].unionByName(parts[1])


def _pack(metrics: Mapping[int, Metric], rows: int) -> dict[int, range]:
    """Put whole groups side by side in as few blocks as fit, since each block costs a copy of the queries."""
    blocks, block, used = {}, 0, 0
    for group, metric in metrics.items():
        if used + metric.visits > rows:
            block, used = block + 1, 0
        blocks[group] = range(block, block + 1)
        used += metric.visits
    return blocks


def _cut(metrics: Mapping[int, Metric], rows: int) -> dict[int, range]:
    blocks, first = {}, 0
    for group, metric in metrics.items():
        blocks[group] = range(first, first + ceil(metric.visits / rows))
        first = blocks[group].stop
    return blocks


def _join(
    queries: DataFrame,
    query_blocks: int,
    references: DataFrame,
    metrics: Mapping[int, Metric],
    blocks: Mapping[int, range],
    reducer: Reducer,
    schema: str,
) -> DataFrame:
    """Search every query block against every reference block, and reduce each visit's neighbours."""
    reference_blocks = max(span.stop for span in blocks.values())
    spans = [blocks.get(group, range(1)) for group in range(max(blocks) + 1)]
    own_block = pick([s.start for s in spans], "group") + bucket(pick(list(map(len, spans)), "group"), "visit_id")
    left = queries.select(
        bucket(query_blocks, "visit_id").alias("query_block"),
        each_of(reference_blocks).alias("reference_block"),
        "visit_id",
        F.xxhash64("patient_id").alias("patient"),
        "features",
    )
    right = references.where(F.col("group").isin(*metrics)).select(
        each_of(query_blocks).alias("query_block"),
        own_block.alias("reference_block"),
        F.xxhash64("visit_id").alias("tie"),
        F.xxhash64("patient_id").alias("patient"),
        *(F.col(name).alias(name) for name in ("group", "outcome", "features")),
    )
    columns = [field.split()[0] for field in schema.split(", ")]

    def search(asking: pd.DataFrame, known: pd.DataFrame) -> pd.DataFrame:
        if asking.empty or known.empty:
            return pd.DataFrame(columns=columns)
        features, results = matrix(asking["features"]), []
        for group, rows in known.sort_values("tie").groupby("group"):
            metric = metrics[group]
            patients = asking["patient"].to_numpy(), rows["patient"].to_numpy()
            found = nearest(features, matrix(rows["features"]), metric.coef, metric.neighbors, patients)
            reduced = reducer(found, rows["tie"].to_numpy(), rows["outcome"].to_numpy(), metric.neighbors)
            results.append(pd.DataFrame(dict(zip(columns, (asking["visit_id"], group, reduced), strict=True))))
        return pd.concat(results)

    tasks, keys = query_blocks * reference_blocks, ("query_block", "reference_block")
    return by_task(left, tasks, *keys).cogroup(by_task(right, tasks, *keys)).applyInPandas(search, schema)


def _mean(found: Neighbors, ties: Ints, outcome: Floats, k: int) -> Floats:
    return mean_outcome(found.outcomes(outcome))


def _candidates(found: Neighbors, ties: Ints, outcome: Floats, k: int) -> list[bytes]:
    lists = np.empty(found.rows.shape, CANDIDATE)
    lists["distance"], lists["tie"], lists["outcome"] = (
        found.distances,
        ties[found.rows],
        found.outcomes(outcome),
    )
    return [row.tobytes() for row in lists]


def _merge(lists: DataFrame, metrics: Mapping[int, Metric], batches: int) -> DataFrame:
    """Keep each visit's K nearest over all of a group's blocks."""

    def merge(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.sort_values("visit_id")
        visits, group = rows["visit_id"].unique(), rows["group"].iloc[0]
        # Every visit has met the same blocks, so each has as many candidates as the next.
        found = np.frombuffer(b"".join(rows["candidates"]), CANDIDATE).reshape(len(visits), -1)
        outcomes = merge_nearest(found["distance"], found["tie"], found["outcome"], metrics[group].neighbors)
        return pd.DataFrame({"visit_id": visits, "group": group, "predicted": mean_outcome(outcomes)})

    batched = lists.withColumn("batch", bucket(batches, "visit_id"))
    return by_task(batched, batches, "group", "batch").applyInPandas(merge, PREDICTIONS)


def with_predictions(
    visits: DataFrame,
    count: int,
    predictions: DataFrame,
    groups: int,
    block_bytes: float,
    finish: Callable[[pd.DataFrame, Floats], pd.DataFrame],
    schema: str,
    width: int = 0,
) -> DataFrame:
    """Call `finish` on batches of visits, in id order, with their predictions as a matrix of visits by groups.

    `width` is the number of features that each visit carries.
    """

    def line_up(rows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
        rows = rows.sort_values("visit_id", ignore_index=True)
        table = np.full((len(rows), groups), np.nan)
        places = pd.Index(rows["visit_id"]).get_indexer(predicted["visit_id"])
        if (places < 0).any():
            raise RuntimeError("The input changed while it was being read.")
        table[places, predicted["group"].to_numpy(int)] = predicted["predicted"].to_numpy(float)
        return finish(rows, table)

    batches = max(1, ceil(count * (8 * width + ROW_BYTES * (groups + 1)) / block_bytes))
    left, right = (
        by_task(frame.select(bucket(batches, "visit_id").alias("batch"), "*"), batches, "batch")
        for frame in (visits, predictions)
    )
    return left.cogroup(right).applyInPandas(line_up, schema)
