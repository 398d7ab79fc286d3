"""The regression per treatment group: the fit, and Algorithm 1's refits.

A group is fitted within one task, or a few that share its refits, if that can hold its chunks. A larger one stays with
the backend as chunks, which the learner passes over.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, inf
from typing import Any

import pandas as pd

from rxspark.method.arrays import Flags
from rxspark.method.rlad.refits import (
    ALL_VISITS,
    WITHOUT_HELD_OUT,
    Chunk,
    EachChunk,
    RefitSpec,
    chunk_count,
    residual_sizes,
)
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.hash_sampling import buckets
from rxspark.procedure.predictors.learners import Learner, count_fallbacks
from rxspark.runtime.journal import Journal
from rxspark.runtime.threads import one_thread

# A few seconds of fitting, in units of about one multiplication.
WORK_PER_TASK = 3e9
# A task holds up to so many chunks and visits. That spares each of a dozen passes its trip through the JVM.
CHUNKS_IN_TASK, VISITS_IN_TASK = 10, 1_000_000
# By default, Spark ends a job whose results exceed four times this.
FETCHED_BYTES = 2**28

# Fits by number and, where that on all visits is among them, its `residual_sizes`.
Share = tuple[dict[int, Any], tuple[float, float] | None]


@dataclass(frozen=True)
class GroupFits:
    """One group's fits. `median_error` and `noise` are the median size and the deviation of `fit`'s residuals."""

    fit: Any
    without_held_out: Any
    spread: Any
    median_error: float
    noise: float
    fallbacks: int

    @classmethod
    def from_shares(cls, shares: Sequence[Share], learner: Learner) -> "GroupFits":
        fits = {number: fit for share, _ in shares for number, fit in share.items()}
        spread = learner.spread([fits[number] for number in sorted(fits) if number >= 0])
        sizes = next(sizes for _, sizes in shares if sizes)
        return cls(fits[ALL_VISITS], fits[WITHOUT_HELD_OUT], spread, *sizes, count_fallbacks(list(fits.values())))


def fit_groups(
    backend: Backend,
    references: Rows,
    specs: Sequence[RefitSpec],
    learner: Learner,
    is_held_out: Callable[[pd.DataFrame], Flags],
    journal: Journal,
) -> list[GroupFits]:
    """Carry out each group's refits."""
    counts, as_chunk = [chunk_count(spec.visits, spec.width) for spec in specs], partial(_as_chunk, is_held_out)
    references = references[["group", "visit_id", "patient_id", "features", "outcome"]]

    def fit_in_chunks(group: int) -> Share | None:
        spec, rows = specs[group], references[references["group"] == group]
        count, at_once = counts[group], ceil(FETCHED_BYTES / spec.answer_bytes)
        each = backend.in_chunks(rows, count, partial(as_chunk, count), at_once)
        return _fit(learner, each, spec, spec.max_near_rows)

    def fit_in_tasks(groups: Sequence[int], is_bounded: bool) -> dict[int, list[Share]]:
        tasks = [_task_count(spec) * (group in groups) for group, spec in enumerate(specs)]
        fit = partial(_fit_share, learner, specs, is_bounded)
        shares = backend.each_group_in_chunks(references, tasks, counts, as_chunk, fit) if groups else []
        return {group: list(filter(None, shares[group])) for group in groups if all(shares[group])}

    large = [group for group, count in enumerate(counts) if count > _chunks_in_task(specs[group])]
    with one_thread():
        done = backend.side_by_side(fit_in_chunks, large)
    fitted = {group: [share] for group, share in zip(large, done, strict=True) if share}
    fitted |= fit_in_tasks([group for group in range(len(specs)) if group not in large], True)
    if crowded := [group for group in range(len(specs)) if group not in fitted]:
        journal.warn("A large group has a mass of outcomes exactly on its fit, so one task has to hold it whole.")
        fitted |= fit_in_tasks(crowded, False)
    return [GroupFits.from_shares(fitted[group], learner) for group in range(len(specs))]


def _chunks_in_task(spec: RefitSpec) -> int:
    """The most that a task takes. Where tasks share the refits it is one, since each would repeat the passes."""
    return CHUNKS_IN_TASK if spec.visits <= VISITS_IN_TASK and _task_count(spec) == 1 else 1


def _task_count(spec: RefitSpec) -> int:
    """A group's fits are shared among tasks where they are slow. The shares do not depend on the cluster's size."""
    work = len(spec.numbers) * min(spec.visits, 30 * spec.width) * (spec.width + 1) ** 2
    return min(len(spec.numbers), ceil(work * (100 if spec.solver == "cvxpy" else 1) / WORK_PER_TASK))


def _fit_share(
    learner: Learner, specs: Sequence[RefitSpec], is_bounded: bool, each: EachChunk, group: int, task: int
) -> Share | None:
    spec = replace(whole := specs[group], numbers=whole.numbers[task :: _task_count(whole)])
    return _fit(learner, each, spec, whole.max_near_rows if is_bounded else inf)


def _fit(learner: Learner, each: EachChunk, spec: RefitSpec, max_rows: float) -> Share | None:
    fits = learner.fit_subsets(each, spec, max_rows)
    return None if fits is None else (fits, residual_sizes(each, fits[ALL_VISITS]) if ALL_VISITS in fits else None)


def _as_chunk(is_held_out: Callable[[pd.DataFrame], Flags], count: int, rows: pd.DataFrame) -> Chunk:
    rows = rows.sort_values("visit_id")
    number = int(buckets(rows.head(1), count)[0])
    return Chunk(number, matrix(rows["features"]), rows["outcome"].to_numpy(), is_held_out(rows))
