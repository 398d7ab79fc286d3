"""The backend for pandas: it loops over the steps in this process."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from rxspark.intake.cleaning.cleaner import Cleaner
from rxspark.intake.ids.hashing import hash_ids
from rxspark.intake.ids.identity import AS_WRITTEN, derived_ids, fingerprint
from rxspark.intake.tables.local_table import LocalTable
from rxspark.intake.tables.table import Table, Total
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.rlad.refits import Chunk, EachChunk, in_memory
from rxspark.procedure.backend.base import Answer, Backend
from rxspark.procedure.backend.batches import column_types, stacked
from rxspark.procedure.backend.census import Overview, Stratum
from rxspark.procedure.backend.hash_sampling import Draw, buckets
from rxspark.procedure.backend.local_tasks import LocalTasks
from rxspark.procedure.backend.search import Neighborhoods, Search, blocks_of
from rxspark.rules.states import HOLDS, UNKNOWN
from rxspark.runtime.progress import counted
from rxspark.runtime.threads import in_threads

Frame: TypeAlias = pd.DataFrame

# Each thread holds copies of a treatment group, and they take turns at all but the arithmetic.
MAX_THREADS = 4


class InMemory(Backend):
    """Rows keep their index through every step, and results come back in its order.

    `searches` holds the references that it searched last, so that a second visit costs no new index.
    With several `cores`, the calls for groups and buckets run in threads, and long tasks in processes. Each is on its
    own, so no result depends on that.
    """

    def __init__(self, cores: int = 1) -> None:
        self.cores = cores
        self.searches: list[tuple[Frame, Neighborhoods]] = []

    def clean(self, table: Table, cleaner: Cleaner, select: Callable[[Frame], Frame] | None) -> Frame:
        assert isinstance(table, LocalTable)
        visits = cleaner.clean(table.batch(cleaner.columns))
        if not cleaner.roles.visit_id:
            visits = visits.assign(visit_id=derived_ids(visits)).drop(columns=list(AS_WRITTEN.values()))
        if not cleaner.roles.patient_id:
            visits["patient_id"] = visits["visit_id"]
        return select(visits) if select else visits

    def overview(self, visits: Frame, rules: int) -> Overview:
        ids = visits["visit_id"][~visits["malformed"]].dropna().tolist()
        states = np.reshape(visits["rules"][visits["usable"]].tolist(), (visits["usable"].sum(), rules))
        counts = [(int((rule == HOLDS).sum()), int((rule == UNKNOWN).sum())) for rule in states.T]
        synthetic, noted = bool(visits["synthetic"].any()), any(map(len, visits["notes"]))
        return Overview(len(visits), len(ids) - len(set(ids)), fingerprint(visits), synthetic, noted, counts)

    def strata(self, visits: Frame, max_rows: int) -> list[Stratum]:
        rejection = visits["rejection"].astype(object).where(~visits["usable"], None)
        treatment = visits["treatment"].astype(object).where(visits["trains"], None)
        reason = visits["no_outcome_reason"].astype(object).where(visits["no_outcome_reason"].notna(), None)
        keys = list(zip(rejection, visits["future_outcome"].notna(), reason, treatment, strict=True))
        patients = Counter(key for key, _ in set(zip(keys, visits["patient_id"], strict=True)))
        return [Stratum(*key, count, patients[key]) for key, count in Counter(keys).items()]

    def count_levels(self, visits: Frame, max_rows: int) -> tuple[list[tuple[int, str, int]], dict[int, int]]:
        counts = [Counter(column[pd.notna(column)]) for column in stacked(visits["labels"]).T]
        levels = [(place, level, count) for place, column in enumerate(counts) for level, count in column.items()]
        return levels, dict(enumerate(map(len, counts)))

    def map(self, rows: Frame, function: Callable[[Frame], Frame], schema: str) -> Frame:
        return function(rows) if len(rows) else empty(schema)

    def keep(self, rows: Frame, now: bool = False) -> Frame:
        return rows

    def with_constants(self, rows: Frame, **values: str) -> Frame:
        return rows.assign(**values)

    def with_columns(self, rows: Frame, **columns: pd.Series) -> Frame:
        return rows.assign(**columns)

    def with_number(self, rows: Frame, name: str, of: Sequence[str], function: Callable[[Frame], Ints]) -> Frame:
        return rows.assign(**{name: function(rows[list(of)])})

    def with_home(self, visits: Frame) -> Frame:
        firsts = visits[["patient_id", "site"]].iloc[np.argsort(hash_ids(visits["visit_id"]))]
        homes = firsts.drop_duplicates("patient_id").set_index("patient_id")["site"]
        return visits.assign(home=visits["patient_id"].map(homes))

    def recoded(self, column: pd.Series, codes: Mapping[Any, Any], default: Any) -> pd.Series:
        places = pd.Index(list(codes), dtype=object).get_indexer(column.astype(object))
        return pd.Series(np.array([*codes.values(), default])[places], column.index)

    def first_known(self, column: pd.Series, fallback: pd.Series) -> pd.Series:
        return column.fillna(fallback)

    def only_where(self, column: pd.Series, condition: pd.Series) -> pd.Series:
        return column.where(condition)

    def count_by(self, rows: Frame, name: str) -> dict[Any, int]:
        return rows[name].value_counts(dropna=False).to_dict()

    def awaiting_outcome(self, visits: Frame) -> Frame:
        return visits[~np.isfinite(visits["future_outcome"]) & visits["no_outcome_reason"].isna()]

    def rename(self, rows: Frame, **names: str) -> Frame:
        return rows.rename(columns=names)

    def mark_matches(self, rows: Frame, names: Sequence[str], others: Frame) -> Frame:
        return rows.assign(**{name: rows[name].isin(others["key"]) for name in names})

    def collect(self, rows: Frame) -> list[dict[str, Any]]:
        return rows.astype(object).where(rows.notna(), None).to_dict("records")

    def total(self, rows: Frame, function: Callable[[Frame], Total], start: Total) -> Total:
        return start + function(rows) if len(rows) else start

    def sample(self, rows: Frame, draw: Draw, share: float | Sequence[float]) -> Frame:
        return rows[_drawn(rows, draw, share)]

    def regroup(self, references: Frame, draw: Draw, share: float, offset: int) -> Frame:
        return references.assign(group=references["group"] + offset * _drawn(references, draw, share))

    def whole(self, rows: Frame, function: Callable[[Frame], Answer]) -> Answer:
        return function(rows)

    def each_bucket(self, rows: Frame, count: int, function: Callable[[Frame], Answer]) -> list[Answer]:
        numbers = buckets(rows, count)
        return self.side_by_side(lambda number: function(rows[numbers == number]), np.unique(numbers).tolist())

    def each_group(
        self, rows: Frame, calls: Sequence[int], function: Callable[[Frame, int, int], Answer]
    ) -> list[list[Answer]]:
        parts = [rows[rows["group"] == group] for group in range(len(calls))]
        steps = [(group, call) for group, part in enumerate(parts) if len(part) for call in range(calls[group])]
        steps.sort(key=lambda step: -len(parts[step[0]]))  # so that no long call is left to run alone
        answers = self.side_by_side(lambda place: function(parts[steps[place][0]], *steps[place]), range(len(steps)))
        return [
            [answer for step, answer in zip(steps, answers, strict=True) if step[0] == m] for m in range(len(calls))
        ]

    def each_group_in_chunks(
        self,
        rows: Frame,
        calls: Sequence[int],
        counts: Sequence[int],
        as_chunk: Callable[[int, Frame], Chunk],
        function: Callable[[EachChunk, int, int], Answer],
    ) -> list[list[Answer]]:
        def call(own: Frame, group: int, number: int) -> Answer:
            parts = own.groupby(buckets(own, counts[group]))
            return function(in_memory([as_chunk(counts[group], part) for _, part in parts]), group, number)

        return self.each_group(rows, calls, call)

    def in_chunks(self, rows: Frame, count: int, as_chunk: Callable[[Frame], Chunk], at_once: int) -> EachChunk:
        return in_memory(self.each_bucket(rows, count, as_chunk))

    def side_by_side(self, function: Callable[[int], Answer], numbers: Sequence[int]) -> list[Answer]:
        if self.cores == 1 or len(numbers) == 1:
            return list(map(function, counted(numbers)))
        return in_threads([partial(function, number) for number in numbers], min(self.cores, MAX_THREADS))

    def with_neighbor_means(
        self,
        visits: Frame,
        references: Frame | None,
        search: Search,
        finish: Callable[[Frame, Floats], Frame],
        schema: str,
    ) -> Frame:
        near = None if references is None else self._neighborhoods(references, search)

        def call(rows: Frame) -> Frame:
            rows = rows.sort_values("visit_id")
            return finish(rows, near.means(rows) if near else np.zeros((len(rows), search.groups)))

        parts = self.each_bucket(visits, search.batches, call)
        return pd.concat(parts).sort_index() if parts else empty(schema)

    def tasks(self) -> LocalTasks:
        return LocalTasks(self.cores)

    def _neighborhoods(self, references: Frame, search: Search) -> Neighborhoods:
        last = self.searches[0] if self.searches else None
        if not (last and last[0] is references and _settings(last[1].search) == _settings(search)):
            self.searches[:] = [last := (references, Neighborhoods(blocks_of(references), search))]
        return last[1]


def _settings(search: Search) -> list[tuple[bytes, int]]:
    return [(metric.coef.tobytes(), metric.neighbors) for metric in search.metrics]


def _drawn(rows: Frame, draw: Draw, share: float | Sequence[float]) -> Flags:
    return draw.uniform(rows) < (np.array(share)[rows["group"]] if isinstance(share, Sequence) else share)


def empty(schema: str) -> Frame:
    types = {"double": float, "boolean": bool, "int": np.int32, "long": np.int64}
    return pd.DataFrame({name: np.empty(0, types.get(kind, object)) for name, kind in column_types(schema).items()})
