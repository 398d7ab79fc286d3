"""Exact weighted K-NN as a pruned block cross-join.

Each group is cut into regions along its heaviest coordinates. A first round bounds each visit's K-th distance from
her own region, which rules most other regions out. In the second, a task takes a block of nearby visits, and the
regions that any of them can reach stream past it, nearest first. It keeps each visit's K nearest so far, so neither
pairs nor candidates are ever shuffled, and its memory does not depend on how many regions there are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, groupby
from math import ceil, inf

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.engine.caching import materialise
from rxspark.engine.cluster import bucket, cores, each_of, pick, spread
from rxspark.engine.transfer import Batches
from rxspark.method.arrays import Floats, Ints
from rxspark.method.knn.boxes import AXES, Regions
from rxspark.method.knn.neighbors import Index
from rxspark.method.knn.routing import Routes, plan_routes
from rxspark.method.knn.shortlists import PLACE_BYTES, Block, Metric, Shortlists
from rxspark.procedure.batches import matrix
from rxspark.procedure.search import Search

# A task's lists of neighbours may take this many blocks' memory.
LIST_BLOCKS = 6
SAMPLE_PER_REGION = 100
LEAST_TASK_VISITS = 2_000
# A row's key is its task times this, plus its step within the task.
STEPS = 1 << 24


@dataclass(frozen=True)
class _Map:
    """All groups' regions, numbered through, and the features that each group is cut along."""

    regions: list[Regions]
    axes: list[Ints]

    @property
    def groups(self) -> Ints:
        """Each region's group."""
        return np.repeat(np.arange(len(self.regions)), list(map(len, self.regions)))

    def first(self, group: int) -> int:
        return sum(map(len, self.regions[:group]))

    def locate(self, frame: DataFrame) -> DataFrame:
        """Add the `region` of each row's group and features."""
        if len(self.groups) == len(self.regions):
            return frame.withColumn("region", F.col("group"))

        def region_of(groups: pd.Series, points: pd.Series) -> pd.Series:
            regions, values = np.zeros(len(groups), np.int32), matrix(points)
            for group, rows in groups.groupby(groups.to_numpy()).indices.items():
                regions[rows] = self.first(group) + self.regions[group].locate(values[rows])
            return pd.Series(regions)

        return frame.withColumn("region", F.pandas_udf(region_of, "int")("group", _on_axes(self.axes)))  # type: ignore[call-overload]


def joined_means(visits: DataFrame, references: DataFrame, search: Search) -> DataFrame:
    """visit_id, group and predicted, materialised.

    `visits` has visit_id, patient and features, and `references` has group, tie, patient, outcome and features.
    """
    count, metrics, rows, block_bytes = search.visits, search.metrics, search.block_rows, search.block_bytes
    cut = _cut(references, metrics, rows)
    references = cut.locate(references)
    asking = visits.select(each_of(len(metrics)).alias("group"), "visit_id", "patient", "features")

    # A group of one region has nothing to prune, and needs no bounds.
    split = [group for group, regions in enumerate(cut.regions) if len(regions) > 1]
    demand = {cut.first(group): (count, {cut.first(group)}) for group in range(len(metrics)) if group not in split}
    queries = asking.where(~F.col("group").isin(split)).withColumns(
        {"region": pick(list(map(cut.first, range(len(metrics)))), "group"), "bound": F.lit(inf)}
    )
    if split:
        in_split = F.col("group").isin(split)
        bounded = _bound(cut.locate(asking.where(in_split)), references.where(in_split), cut, metrics, rows)
        reached = F.array_distinct(F.flatten(F.collect_list("reached")))
        for region, asked, regions in bounded.groupBy("region").agg(F.count("*"), reached).collect():
            demand[region] = asked, set(regions)
        queries = queries.unionByName(bounded.drop("reached"), allowMissingColumns=True)

    even_share = max(LEAST_TASK_VISITS, count * len(metrics) / (4 * cores(visits.sparkSession)))
    list_bytes = np.array([block_bytes / rows + PLACE_BYTES * metric.neighbors for metric in metrics])
    routes = plan_routes(demand, cut.groups, np.minimum(even_share, LIST_BLOCKS * block_bytes / list_bytes))
    means = materialise(_search(queries, references, routes, metrics, rows))
    means.count()  # now, while the bounds are still held
    return means


def _on_axes(axes: Sequence[Ints]) -> Column:
    return F.array(*(F.get("features", pick(own.tolist(), "group")) for own in np.transpose(axes)))


def _cut(references: DataFrame, metrics: Sequence[Metric], rows: int) -> _Map:
    """Only a sample's values on a few features come to the driver."""
    axes = [np.argsort(-np.abs(metric.coef), kind="stable")[:AXES] for metric in metrics]
    counts, sample = [ceil(metric.visits / rows) for metric in metrics], []
    if max(counts) > 1:
        sampled = (bucket(rows, "tie") < SAMPLE_PER_REGION) & (pick(counts, "group") > 1)
        sample = references.where(sampled).select("group", _on_axes(axes)).collect()
    regions = [
        Regions.cut(np.array([point for own, point in sample if own == group]), metric.coef[axes[group]], counts[group])
        for group, metric in enumerate(metrics)
    ]
    return _Map(regions, axes)


def _bound(queries: DataFrame, references: DataFrame, cut: _Map, metrics: Sequence[Metric], rows: int) -> DataFrame:
    """The queries with their `bound`. Between them, a region's rows list the regions that they have `reached`."""

    def bound_region(region: int, steps: Iterator[tuple[int, Batches]]) -> Batches:
        group, index = cut.groups[region], None
        for step, batches in steps:
            if step == 0:
                block = next(_blocks(batches, rows))
                index = Index(block.features, metrics[group].coef, block.patient)
                continue
            for batch in batches:
                features, bounds = _matrix(batch), np.full(len(batch), inf)
                if index:
                    bounds = index.bounds(features, metrics[group].neighbors, batch["patient"].to_numpy())
                reached = np.flatnonzero(cut.regions[group].in_reach(features[:, cut.axes[group]], bounds))
                lists = pa.array([reached + cut.first(group)] + [None] * (len(batch) - 1), pa.list_(pa.int32()))
                kept = {name: batch[name] for name in ("visit_id", "patient", "features", "region")}
                yield pa.RecordBatch.from_pydict(kept | {"bound": bounds, "reached": lists})

    key = F.col("region").cast("long") * STEPS
    both = references.withColumn("key", key).unionByName(queries.withColumn("key", key + 1), allowMissingColumns=True)
    schema = "visit_id string, patient long, features array<double>, region int, bound double, reached array<int>"
    return materialise(_stream(both, len(cut.groups), bound_region, schema))


def _search(
    queries: DataFrame, references: DataFrame, routes: Routes, metrics: Sequence[Metric], rows: int
) -> DataFrame:
    groups = routes.groups

    def search_task(task: int, steps: Iterator[tuple[int, Batches]]) -> Batches:
        step, batches = next(steps)
        if step == 0:  # otherwise no visit fell to this task
            asking = pa.Table.from_batches(list(batches)).combine_chunks().to_batches()[0]
            patients, bounds = asking["patient"].to_numpy(), asking["bound"].to_numpy()
            lists = Shortlists(_matrix(asking), patients, metrics[groups[task]], bounds)
            for block in _blocks(chain.from_iterable(batches for _, batches in steps), rows):
                lists.add(block)
            group = np.full(len(asking), groups[task], np.int32)
            yield pa.RecordBatch.from_pydict(
                {"visit_id": asking["visit_id"], "group": group, "predicted": lists.means()}
            )

    def routed(frame: DataFrame, table: list[tuple[int, int, int]], columns: str) -> DataFrame:
        return frame.join(F.broadcast(frame.sparkSession.createDataFrame(table, columns)), "region").drop(
            "region", "group"
        )

    left = routed(queries, routes.queries, "region int, first long, tasks int")
    left = left.withColumn("key", (F.col("first") + bucket(F.col("tasks"), "visit_id")) * STEPS).drop("first", "tasks")
    right = routed(references, routes.references, "region int, task long, step int")
    right = right.withColumn("key", F.col("task") * STEPS + F.col("step") + 1).drop("task", "step")
    both = left.unionByName(right, allowMissingColumns=True)
    return _stream(both, len(groups), search_task, "visit_id string, group int, predicted double")


def _stream(
    rows: DataFrame, tasks: int, work: Callable[[int, Iterator[tuple[int, Batches]]], Batches], schema: str
) -> DataFrame:
    """Call `work` for each task with its steps, in order, and their rows. No task's rows are in memory at once."""

    def runs(batches: Batches) -> Iterator[tuple[int, pa.RecordBatch]]:
        for batch in batches:
            keys, starts, counts = np.unique(batch["key"].to_numpy(), return_index=True, return_counts=True)
            yield from zip(keys.tolist(), map(batch.slice, starts, counts), strict=True)

    def run(batches: Batches) -> Batches:
        for task, own in groupby(runs(batches), lambda run: run[0] // STEPS):
            steps = groupby(own, lambda run: run[0] % STEPS)
            yield from work(task, ((step, (batch for _, batch in same)) for step, same in steps))

    return spread(rows, tasks, F.floor(F.col("key") / STEPS)).sortWithinPartitions("key").mapInArrow(run, schema)


def _blocks(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[Block]:
    """Blocks of at least `rows` references, and then the rest."""
    parts: list[Block] = []
    for batch in batches:
        parts.append(Block(_matrix(batch), *(batch[name].to_numpy() for name in ("patient", "tie", "outcome"))))
        if sum(len(part.tie) for part in parts) >= rows:
            yield Block.joined(parts)
            parts = []
    if parts:
        yield Block.joined(parts)


def _matrix(batch: pa.RecordBatch) -> Floats:
    return batch["features"].flatten().to_numpy().reshape(len(batch), -1)
