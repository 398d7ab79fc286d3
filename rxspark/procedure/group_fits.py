"""RLAD per treatment group: the fit, and Algorithm 1's refits.

A group of one chunk is fitted inside applyInPandas. A larger one stays spread over the cluster as chunks, which
`method.rlad.refits` passes over. Each chunk is sorted first, so neither row order nor partitioning can change a result.
"""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from threadpoolctl import threadpool_limits

from rxspark.config import Config
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import RESULT, bucket, by_task, each_of, matrix, packed, pick, unpacked
from rxspark.method.rlad.refits import (
    ALL_VISITS,
    WITHOUT_HELD_OUT,
    Chunk,
    EachChunk,
    Plan,
    chunk_count,
    fit_subsets,
    in_memory,
    residual_sizes,
)
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.runtime.journal import Journal

# A few seconds of fitting, in units of about one multiplication.
WORK_PER_TASK = 3e9

# Fits by number and, where that on all visits is among them, its `residual_sizes`.
Fitted = tuple[dict[int, LinearFit], tuple[float, float] | None]


@dataclass(frozen=True)
class GroupFits:
    """One group's fits. `typical_error` and `noise` are the median size and the deviation of `fit`'s residuals."""

    fit: LinearFit
    without_held_out: LinearFit
    spread: Spread
    typical_error: float
    noise: float
    fallbacks: int

    @classmethod
    def of(cls, parts: Sequence[Fitted]) -> "GroupFits":
        fits = {number: fit for own, _ in parts for number, fit in own.items()}
        spread = Spread.of_fits(fits[number] for number in sorted(fits) if number >= 0)
        sizes = next(sizes for _, sizes in parts if sizes)
        return cls(fits[ALL_VISITS], fits[WITHOUT_HELD_OUT], spread, *sizes, sum(f.fell_back for f in fits.values()))


def fit_groups(
    references: DataFrame,
    sizes: Sequence[int],
    penalties: Sequence[float],
    held_out: Column,
    width: int,
    config: Config,
    journal: Journal,
) -> list[GroupFits]:
    """`references` has group, visit_id, outcome and `width` features."""
    settings, chunks = config.model, [chunk_count(size, width) for size in sizes]
    numbers = range(WITHOUT_HELD_OUT, settings.subsamples)
    plans = {
        group: Plan(numbers, size, width, penalties[group], settings.subsample_fraction, config.seed, settings.solver)
        for group, size in enumerate(sizes)
    }
    chunk = bucket(pick(chunks, "group"), "visit_id").alias("chunk")
    rows = references.select("group", chunk, held_out.alias("held_out"), "visit_id", "outcome", "features")

    fitted: dict[int, list[Fitted]] = {}
    for group in (group for group in plans if chunks[group] > 1):
        if done := _fit_in_passes(rows.where(F.col("group") == group), plans[group], chunks[group]):
            fitted[group] = [done]
        else:
            journal.warn("A large group has a mass of outcomes exactly on its fit, so one task has to hold it whole.")
    if rest := {group: plan for group, plan in plans.items() if group not in fitted}:
        fitted |= _fit_in_tasks(rows, rest)
    return [GroupFits.of(fitted[group]) for group in plans]


def _fit_in_tasks(rows: DataFrame, plans: Mapping[int, Plan]) -> dict[int, list[Fitted]]:
    """A group's fits are shared among tasks where they are slow. The shares do not depend on the cluster's size."""
    shares = [_shares(plans[group]) if group in plans else 0 for group in range(max(plans) + 1)]

    def fit_share(own: pd.DataFrame) -> pd.DataFrame:
        group, share = own["group"].iloc[0], own["share"].iloc[0]
        plan = replace(plans[group], numbers=plans[group].numbers[share :: shares[group]])
        return packed((group, _fit(in_memory([_as_chunk(part) for _, part in own.groupby("chunk")]), plan)))

    copies = rows.where(F.col("group").isin(*plans)).withColumn("share", each_of(pick(shares, "group")))
    results = unpacked(by_task(copies, sum(shares), "group", "share").applyInPandas(fit_share, RESULT))
    return {group: [done for own, done in results if own == group] for group in plans}


def _shares(plan: Plan) -> int:
    work = len(plan.numbers) * min(plan.visits, 30 * plan.width) * (plan.width + 1) ** 2
    return min(len(plan.numbers), ceil(work * (100 if plan.solver == "cvxpy" else 1) / WORK_PER_TASK))


def _fit_in_passes(rows: DataFrame, plan: Plan, count: int) -> Fitted | None:
    chunks = materialise(by_task(rows, count, "chunk").applyInPandas(lambda own: packed(_as_chunk(own)), RESULT))

    def each(function: Callable[[Chunk], Any]) -> list[Any]:
        def apply(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
            for batch in batches:
                for chunk in map(pickle.loads, batch["result"]):
                    yield packed((chunk.number, function(chunk)))

        results = dict(unpacked(chunks.mapInPandas(apply, RESULT)))
        return [results[number] for number in sorted(results)]

    with threadpool_limits(1):  # as on the executors, so that the driver's cores cannot change the rounding
        return _fit(each, plan, plan.most_near_rows)


def _fit(each: EachChunk, plan: Plan, most_rows: float = float("inf")) -> Fitted | None:
    fits = fit_subsets(each, plan, most_rows)
    return None if fits is None else (fits, residual_sizes(each, fits[ALL_VISITS]) if ALL_VISITS in fits else None)


def _as_chunk(rows: pd.DataFrame) -> Chunk:
    rows = rows.sort_values("visit_id")
    outcome, held_out = rows["outcome"].to_numpy(), rows["held_out"].to_numpy()
    return Chunk(int(rows["chunk"].iloc[0]), matrix(rows["features"]), outcome, held_out)
