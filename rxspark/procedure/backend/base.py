"""What the steps ask of a backend.

A step is a function of one pandas batch. The backend decides which rows make a batch and where the function runs:
`InMemory` in a loop, and `OnSpark` on a cluster. Each step sorts its batch or treats rows one by
one, so that neither row order nor partitioning can change a result.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import pandas as pd

from rxspark.intake.cleaning.cleaner import Cleaner
from rxspark.intake.tables.table import Table, Total
from rxspark.method.arrays import Floats, Ints
from rxspark.method.rlad.refits import Chunk, EachChunk
from rxspark.procedure.backend.census import Overview, Stratum
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.backend.search import Search

# A pandas or a Spark DataFrame. Steps use only what both can do: `rows.columns`, `rows[names]` and `rows[condition]`.
Rows = Any
Column = Any
Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Task:
    """`work` takes its rows, and the answers of the earlier tasks that it `needs`."""

    work: Callable[[pd.DataFrame, list[Any]], Any]
    needs: Sequence["Task"] = ()


class Tasks(Protocol):
    """Runs tasks. Their answers stay where they were made, for later tasks, for as long as this is referred to."""

    def run(self, tasks: Sequence[Task], rows: Rows) -> None:
        """Each task gets all rows."""

    def run_on_parts(self, tasks: Sequence[Task], rows: Rows) -> None:
        """Each task gets the rows whose `task` is its place. It may get none."""

    def fetch(self, task: Task, rows: Rows) -> Any:
        """Run a task, and give its answer."""

    def each_answer(self, tasks: Sequence[Task], function: Callable[[Any], Answer]) -> Iterator[Answer]:
        """A function of the answer of each of the tasks that ran together, in their order."""


class Backend(Protocol):
    """A `schema` names the columns of a result with their SQL types. A `function` never gets an empty batch."""

    def clean(self, table: Table, cleaner: Cleaner, select: Callable[[Rows], Rows] | None) -> Rows:
        """Every row as a visit, with its ids filled in. `select` narrows them."""

    def overview(self, visits: Rows, rules: int) -> Overview: ...

    def strata(self, visits: Rows, max_rows: int) -> list[Stratum]: ...

    def count_levels(self, visits: Rows, max_rows: int) -> tuple[list[tuple[int, str, int]], dict[int, int]]:
        """Each level's place in `labels`, spelling and visits, cut off after `max_rows`; and each place's levels."""

    def map(self, rows: Rows, function: Callable[[pd.DataFrame], pd.DataFrame], schema: str) -> Rows: ...

    def keep(self, rows: Rows, now: bool = False) -> Rows:
        """Compute rows once for all their uses: `now`, or at the first."""

    def with_constants(self, rows: Rows, **values: str) -> Rows: ...

    def with_columns(self, rows: Rows, **columns: Column) -> Rows: ...

    def with_number(self, rows: Rows, name: str, of: Sequence[str], function: Callable[[pd.DataFrame], Ints]) -> Rows:
        """Add a column that is a function `of` a few others. The rest do not pass through Python."""

    def with_home(self, visits: Rows) -> Rows:
        """Add each patient's `home`, which is the site of her visit with the lowest hash."""

    def recoded(self, column: Column, codes: Mapping[Any, Any], default: Any) -> Column: ...

    def first_known(self, column: Column, fallback: Column) -> Column: ...

    def only_where(self, column: Column, condition: Column) -> Column:
        """Null in the other rows."""

    def count_by(self, rows: Rows, name: str) -> dict[Any, int]: ...

    def awaiting_outcome(self, visits: Rows) -> Rows:
        """The cleaned visits with no readable future outcome, and no reason for having none."""

    def rename(self, rows: Rows, **names: str) -> Rows: ...

    def mark_matches(self, rows: Rows, names: Sequence[str], others: Rows) -> Rows:
        """Replace each of these columns by whether its value is in the column `key` of `others`."""

    def collect(self, rows: Rows) -> list[dict[str, Any]]:
        """A few rows, with None for a missing value."""

    def total(self, rows: Rows, function: Callable[[pd.DataFrame], Total], start: Total) -> Total:
        """The sum of a function over batches."""

    def sample(self, rows: Rows, draw: Draw, share: float | Sequence[float]) -> Rows:
        """The rows whose draw is below a share, which may differ by `group`."""

    def regroup(self, references: Rows, draw: Draw, share: float, offset: int) -> Rows:
        """Add `offset` to the `group` of the rows that `sample` would take."""

    def whole(self, rows: Rows, function: Callable[[pd.DataFrame], Answer]) -> Answer:
        """One call, on all rows."""

    def each_bucket(self, rows: Rows, count: int, function: Callable[[pd.DataFrame], Answer]) -> list[Answer]:
        """A call for each of the `hash_sampling.buckets` that has rows, in their order."""

    def each_group(
        self, rows: Rows, calls: Sequence[int], function: Callable[[pd.DataFrame, int, int], Answer]
    ) -> list[list[Answer]]:
        """For each group, its `calls` of function(its rows, the group, the call's number)."""

    def each_group_in_chunks(
        self,
        rows: Rows,
        calls: Sequence[int],
        counts: Sequence[int],
        as_chunk: Callable[[int, pd.DataFrame], Chunk],
        function: Callable[[EachChunk, int, int], Answer],
    ) -> list[list[Answer]]:
        """The same on a group's chunks, each of which is as_chunk(its count, the rows of one of so many buckets).

        A call holds the chunks, and the rows of only one at a time.
        """

    def in_chunks(self, rows: Rows, count: int, as_chunk: Callable[[pd.DataFrame], Chunk], at_once: int) -> EachChunk:
        """Make a chunk of each of the `hash_sampling.buckets`, and keep them for many passes.

        A pass fetches the answers of no more than `at_once` chunks at a time.
        """

    def side_by_side(self, function: Callable[[int], Answer], numbers: Sequence[int]) -> list[Answer]:
        """Call, in this process, a function that itself uses the backend. The calls may overlap."""

    def with_neighbor_means(
        self,
        visits: Rows,
        references: Rows | None,
        search: Search,
        finish: Callable[[pd.DataFrame, Floats], pd.DataFrame],
        schema: str,
    ) -> Rows:
        """Call `finish` on each of the search's batches of visits, in id order, with the mean outcomes of their K
        nearest references as a matrix of visits by groups. A mean is NaN where there is no neighbour, and 0 if
        `references` is None. The result is kept.

        `visits` has visit_id, patient_id and features. `references` has those, group and outcome.
        """

    def tasks(self) -> Tasks: ...
