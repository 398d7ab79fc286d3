"""Tasks that each hold their rows. Answers pass between them as pickles, and stay on the cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.engine.caching import materialise
from rxspark.engine.cluster import SLOT, by_task, cores, each_of
from rxspark.engine.transfer import from_rows
from rxspark.procedure.backend.base import Answer, Task, Tasks
from rxspark.procedure.backend.packing import on_packed
from rxspark.runtime.machine import release_memory

PIECES = "number int, piece int, result binary"
# Java holds several copies of each row that it reads, outside Spark's count of its memory. So an answer is cut up.
PIECE_BYTES = 1 << 20
# The driver fetches the results of this many tasks for each core at a time, and of at most so many in all.
FETCHED_AT_ONCE, MAX_FETCHED = 16, 128


class SparkTasks(Tasks):
    """`kept` has each task's number, and the frame with its answer."""

    def __init__(self) -> None:
        self.kept: dict[Task, tuple[int, DataFrame]] = {}

    def run(self, tasks: Sequence[Task], rows: DataFrame) -> None:
        self.run_on_parts(tasks, rows.withColumn("task", each_of(len(tasks))))

    def run_on_parts(self, tasks: Sequence[Task], rows: DataFrame) -> None:
        answers = materialise(self._answers(tasks, rows.where(F.col("task") >= 0)))
        answers.count()
        self.kept |= {task: (number, answers) for number, task in enumerate(tasks, len(self.kept))}

    def fetch(self, task: Task, rows: DataFrame) -> Any:
        return next(_fetched(self._answers([task], rows.withColumn("task", F.lit(0)))))

    def each_answer(self, tasks: Sequence[Task], function: Callable[[Any], Answer]) -> Iterator[Answer]:
        def apply(pieces: pd.DataFrame) -> pd.DataFrame:
            release_memory()
            return as_pieces(pieces["number"].iloc[0] - first, pickle.dumps(function(pickle.loads(joined(pieces)))))

        first, answers = self.kept[tasks[0]]
        number = F.col("number")
        answers = answers.where(number.between(first, first + len(tasks) - 1))
        results = materialise(by_task(answers, len(tasks), number - first).applyInPandas(apply, PIECES))
        for start in range(0, len(tasks), step := min(FETCHED_AT_ONCE * cores(answers.sparkSession), MAX_FETCHED)):
            yield from _fetched(results.where(number.between(start, start + step - 1)))

    def _answers(self, tasks: Sequence[Task], rows: DataFrame) -> DataFrame:
        first, works = len(self.kept), [task.work for task in tasks]

        def run(batch: pd.DataFrame, given: pd.DataFrame | None = None) -> pd.DataFrame:
            release_memory()
            task = int((batch if given is None or given.empty else given)["task"].iloc[0])
            earlier = () if given is None else (joined(own) for _, own in given.groupby("place"))
            return as_pieces(first + task, on_packed(works[task], earlier, batch.drop(columns=["task", SLOT])))

        parts = by_task(rows, len(tasks), "task")
        needs = [(need, number, place) for number, task in enumerate(tasks) for place, need in enumerate(task.needs)]
        if not needs:
            return parts.applyInPandas(lambda batch: run(batch), PIECES)
        routes = [(self.kept[need][0], *rest) for need, *rest in needs]
        table = F.broadcast(from_rows(rows.sparkSession, routes, "number int, task int, place int"))
        frames = {id(frame): frame for _, frame in (self.kept[need] for need, *_ in needs)}
        needed = reduce(lambda one, other: one.unionByName(other), frames.values()).join(table, "number")
        return parts.cogroup(by_task(needed, len(tasks), "task")).applyInPandas(run, PIECES)


def as_pieces(number: int, answer: bytes) -> pd.DataFrame:
    pieces = [answer[start : start + PIECE_BYTES] for start in range(0, len(answer), PIECE_BYTES)]
    return pd.DataFrame({"number": number, "piece": range(len(pieces)), "result": pieces})


def joined(pieces: pd.DataFrame) -> bytes:
    return b"".join(pieces.sort_values("piece")["result"])


def _fetched(answers: DataFrame) -> Iterator[Any]:
    """In the order of their numbers."""
    pieces = pd.DataFrame(answers.collect(), columns=answers.columns)
    return (pickle.loads(joined(own)) for _, own in pieces.groupby("number"))
