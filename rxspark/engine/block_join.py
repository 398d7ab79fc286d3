"""Exact weighted K-NN as a pruned block cross-join. The two rounds are our own scheme.

In the first round a task holds a few blocks of references, and blocks of visits stream past them. Small groups share a
task whole, and that settles them. A large group is cut into regions along its heaviest coordinates, and a visit goes to
the task that holds her own region and those beside it. She is settled if no other is nearer than her K-th neighbour.

In the second round a task takes a block of unsettled visits, and the regions that any of them can reach stream past
it, nearest first. It keeps each visit's K nearest so far. So neither pairs nor candidates are ever shuffled, and no
task's memory depends on how many regions there are. Where one task can take all visits, a large group is streamed
past them in this way at once, and is not cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.engine.caching import materialise
from rxspark.engine.cluster import bucket, cores, pick
from rxspark.engine.regions import Atlas
from rxspark.engine.streams import Steps, in_lots, keyed, stream
from rxspark.engine.transfer import Batches, from_rows
from rxspark.method.arrays import Floats
from rxspark.method.knn.neighbors import Means
from rxspark.method.knn.routing import HOME_BLOCKS, MIN_TASK_VISITS, Home, Way, plan_homes, plan_routes
from rxspark.method.knn.shortlists import PLACE_BYTES, Block, IndexedBlock, Metric, Shortlists
from rxspark.procedure.backend.batches import as_arrow
from rxspark.procedure.backend.search import Search

# A task's lists of neighbours may take this many blocks' memory.
LIST_BLOCKS = 6
# Equal points cannot be parted, so a region can be of any size. A task takes in no more than this many blocks.
MAX_BLOCKS = 1.25 * HOME_BLOCKS
MEANS = "visit_id string, group int, predicted array<double>"
# An unsettled visit has no `predicted`. Between them, a region's rows list the regions that they have `reached`.
_FIRST_ROUND = f"{MEANS}, patient long, features array<double>, region int, bound double, reached array<int>"


def joined_means(visits: DataFrame, references: DataFrame, search: Search) -> tuple[DataFrame, DataFrame | None]:
    """The rows of MEANS, each with a visit's predictions from its group on, and any cache that they are made from.

    `visits` has visit_id, patient and features, and `references` has group, tie, patient, outcome and features.
    """
    metrics, rows, count = search.metrics, search.block_rows, search.visits
    ways = [Way.from_size(metric.visits, rows, count, _room(search, metric)) for metric in metrics]
    atlas, sizes = Atlas.from_references(references, metrics, ways, rows), [metric.visits for metric in metrics]
    homes = plan_homes(sizes, ways, list(map(len, atlas.regions)), rows, count, cores(visits.sparkSession))
    join, references = _Join(search, ways, atlas, homes), atlas.locate(references)
    first = join.at_home(visits, references)
    if Way.CUT not in ways:
        return first.select("visit_id", "group", "predicted"), None
    first = materialise(first)
    means = first.where(F.col("bound").isNull()).select("visit_id", "group", "predicted")
    second = join.abroad(first.where(F.col("bound").isNotNull()), references)
    return means if second is None else means.unionByName(second), first


@dataclass(frozen=True)
class _Join:
    search: Search
    ways: list[Way]
    atlas: Atlas
    homes: list[Home]

    def at_home(self, visits: DataFrame, references: DataFrame) -> DataFrame:
        """The first round. A visit goes once to a home of whole groups, as if she asked for the first alone."""
        groups, homes = self.atlas.groups, self.homes
        asked = sorted({int(groups[home.served.start]) for home in homes})
        queries = self.atlas.locate(visits.withColumn("group", F.explode(F.array(*map(F.lit, asked)))))
        serving = [home.tasks for home in homes for _ in home.served]
        first, count = (pick(values, "region") for values in ([ids.start for ids in serving], list(map(len, serving))))
        holding = [
            [task for home in homes if region in home.held for task in home.tasks] for region in range(len(groups))
        ]
        copies = F.explode(F.get(F.array(*(F.array(*map(F.lit, tasks)) for tasks in holding)), "region"))
        step = pick([int(way != Way.STREAMED) for way in self.ways], "group")  # what a task holds comes first
        left, right = keyed(queries, first + bucket(count, "visit_id"), step), keyed(references, copies, 1 - step)
        both = left.unionByName(right, allowMissingColumns=True)
        return stream(both, homes[-1].tasks.stop, self._search_home, _FIRST_ROUND)

    def abroad(self, queries: DataFrame, references: DataFrame) -> DataFrame | None:
        """The second round, or None if the first has left no visit."""
        search, spark = self.search, queries.sparkSession
        reached = F.array_distinct(F.flatten(F.collect_list("reached")))
        demand = {
            row[0]: (row[1], set(row[2])) for row in queries.groupBy("region").agg(F.count("*"), reached).collect()
        }
        if not demand:
            return None
        even_share = max(MIN_TASK_VISITS, sum(asked for asked, _ in demand.values()) / (2 * cores(spark)))
        routes = plan_routes(
            demand, self.atlas.groups, np.minimum(even_share, [_room(search, metric) for metric in search.metrics])
        )

        def routed(frame: DataFrame, table: list[tuple[int, int, int]], columns: str) -> DataFrame:
            return frame.join(F.broadcast(from_rows(spark, table, columns)), "region")

        left = routed(queries, routes.queries, "region int, first int, tasks int")
        left = keyed(left, F.col("first") + bucket(F.col("tasks"), "visit_id"), 0)
        right = keyed(
            routed(references, routes.references, "region int, task int, step int"), F.col("task"), F.col("step") + 1
        )
        both = left.select("key", "visit_id", "group", "patient", "features", "bound").unionByName(
            right.select("key", "tie", "outcome", "patient", "features"), allowMissingColumns=True
        )
        return stream(both, len(routes.groups), lambda _, steps: self._streamed(steps, MEANS), MEANS)

    def _search_home(self, task: int, steps: Steps) -> Batches:
        home = next(home for home in self.homes if task in home.tasks)
        groups = sorted(set(self.atlas.groups[home.held].tolist()))
        if self.ways[groups[0]] == Way.STREAMED:
            yield from self._streamed(steps, _FIRST_ROUND)
            return
        is_cut, held, is_whole = self.ways[groups[0]] == Way.CUT, dict[int, IndexedBlock](), True
        for step, batches in steps:
            if step == 0:
                max_rows = MAX_BLOCKS * self.search.block_rows if is_cut else np.inf
                held, is_whole = self._indexed(next(in_lots(batches, max_rows))), next(batches, None) is None
                continue
            for asking in map(_as_one, in_lots(batches, self.search.block_rows)):
                features, patients = _matrix(asking), asking["patient"].to_numpy()
                nothing = Means(np.full(len(asking), np.nan), np.full(len(asking), np.inf), 0)
                knn = [held[group].means(features, patients) if group in held else nothing for group in groups]
                means = {"visit_id": asking["visit_id"], "group": asking["group"]}
                settled = as_arrow(means | {"predicted": np.column_stack([part.values for part in knn])}, _FIRST_ROUND)
                if is_cut:
                    yield from self._parted(settled, asking, knn[0].bounds, home.held if is_whole else range(0))
                else:
                    yield settled

    def _indexed(self, batches: Sequence[pa.RecordBatch]) -> dict[int, IndexedBlock]:
        parts: dict[int, list[Block]] = {}
        for batch in batches:
            groups = batch["group"].to_numpy()
            for group in (present := np.unique(groups).tolist()):
                parts.setdefault(group, []).append(_block(batch.filter(groups == group) if present[1:] else batch))
        return {group: IndexedBlock(Block.joined(lot), self.search.metrics[group]) for group, lot in parts.items()}

    def _parted(self, means: pa.RecordBatch, asking: pa.RecordBatch, bounds: Floats, searched: range) -> Batches:
        """The means of the visits who can reach no regions but the `searched`, and then the other visits."""
        group = asking["group"][0].as_py()
        reach = self.atlas.regions[group].in_reach(_matrix(asking)[:, self.atlas.axes[group]], bounds)
        regions = self.atlas.first(group) + np.arange(len(reach))
        open_ = reach[~np.isin(regions, searched)].any(axis=0)
        yield means.filter(~open_)
        homes = asking["region"].to_numpy()
        for rows in (open_ & (homes == region) for region in np.unique(homes[open_])):
            unsettled, reached = asking.filter(rows), [regions[reach[:, rows].any(axis=1)]] + [None] * (rows.sum() - 1)
            kept = {name: unsettled[name] for name in ("visit_id", "group", "patient", "features", "region")}
            yield as_arrow(kept | {"bound": bounds[rows], "reached": reached}, _FIRST_ROUND)

    def _streamed(self, steps: Steps, schema: str) -> Batches:
        step, batches = next(steps)
        if step == 0:  # otherwise no visit fell to this task
            asking = _as_one(list(batches))
            metric = self.search.metrics[asking["group"][0].as_py()]
            bounds = asking["bound"].to_numpy() if "bound" in asking.schema.names else np.full(len(asking), np.inf)
            lists = Shortlists(_matrix(asking), asking["patient"].to_numpy(), metric, bounds)
            for lot in in_lots(chain.from_iterable(batches for _, batches in steps), self.search.block_rows):
                lists.add(Block.joined(list(map(_block, lot))))
            means = {"visit_id": asking["visit_id"], "group": asking["group"], "predicted": lists.means()[:, None]}
            yield as_arrow(means, schema)


def _room(search: Search, metric: Metric) -> float:
    """How many visits' features and lists of neighbours a task may hold."""
    return LIST_BLOCKS / (1 / search.block_rows + PLACE_BYTES * metric.neighbors / search.block_bytes)


def _as_one(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    return pa.Table.from_batches(batches).combine_chunks().to_batches()[0]


def _block(batch: pa.RecordBatch) -> Block:
    return Block(_matrix(batch), *(batch[name].to_numpy() for name in ("patient", "tie", "outcome")))


def _matrix(batch: pa.RecordBatch) -> Floats:
    return batch["features"].flatten().to_numpy().reshape(len(batch), -1)
