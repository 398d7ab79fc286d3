"""The store that needs no Java: a local folder, written by the deltalake package and read into pandas."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from os import PathLike

import numpy as np
import pandas as pd
import pyarrow as pa

from rxspark.engine.delta_tables import STATISTICS
from rxspark.procedure.backend.batches import arrow_type, as_arrow
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.runtime.engines import needs_spark, require_local
from rxspark.runtime.journal import Journal
from rxspark.runtime.machine import memory_bytes
from rxspark.runtime.translation import condition
from rxspark.storage import schemas
from rxspark.storage.delta_folder import DeltaFolder, Where
from rxspark.storage.stores.base import REJECTED_MARKS, REJECTED_PREFIX, Record, Store

# What is read is in memory about this many times while it is converted and used.
COPIES = 6


class LocalStore(Store):
    backend = InMemory()
    conflict = re.compile(r"CommitFailedError|already exists")

    def __init__(self, output: str | PathLike[str]) -> None:
        super().__init__(None, output)
        self.folder = require_local(self.output)

    def records(self, rows: pd.DataFrame) -> list[Record]:
        return pa.Table.from_pandas(rows, preserve_index=False).to_pylist()

    def unmatched(
        self, visits: pd.DataFrame, old: pd.DataFrame, same: Sequence[str], same_if_known: Sequence[str]
    ) -> pd.DataFrame:
        keys = visits[[*same, *same_if_known]].astype(object).assign(row=np.arange(len(visits))).dropna(subset=same)
        pairs = keys.merge(old[[*same, *same_if_known]].astype(object), on=list(same), suffixes=("", "_old"))
        for name in same_if_known:
            ours, theirs = pairs[name], pairs[f"{name}_old"]
            pairs = pairs[(ours == theirs) | ours.isna() | theirs.isna()]
        return visits[~np.isin(np.arange(len(visits)), pairs["row"])]

    def latest(
        self, prescribed: pd.DataFrame, rejected: pd.DataFrame | None, finished_at: Mapping[str, datetime]
    ) -> tuple[pd.DataFrame, int]:
        if rejected is not None and len(known := rejected.dropna(subset="patient_id")):
            marked = known.assign(**REJECTED_MARKS, reason=REJECTED_PREFIX + known["reason"])
            unknown = {name: np.nan if prescribed[name].dtype == float else None for name in prescribed}
            prescribed = pd.concat([prescribed, marked.assign(**unknown | dict(marked))], ignore_index=True)
        days = prescribed["visit_date"].map(lambda day: 0 if pd.isna(day) else day.toordinal())
        for order in (days, prescribed["run_id"].map({run: time.timestamp() for run, time in finished_at.items()})):
            order = order[prescribed.index]
            prescribed = prescribed[order == order.groupby(prescribed["patient_id"]).transform("max")]
        # On this machine's clock and without a zone, as Spark gives them to pandas.
        times = {run: time.astimezone().replace(tzinfo=None) for run, time in finished_at.items()}
        latest = prescribed.assign(finished_at=pd.to_datetime(prescribed["run_id"].map(times)))
        return latest.reset_index(drop=True), int((latest["patient_id"].value_counts() > 1).sum())

    def end_statistics(self, table: str, journal: Journal) -> None:
        with self._explained(f"Cannot write {self.location(table)}"):
            self._table(table).set_default(STATISTICS, "0")

    def vacuum(self, table: str, journal: Journal) -> None:
        try:
            self._table(table).vacuum()
        except Exception as error:
            journal.warn(f"The old files of {self.location(table)} stay ({condition(error)}). Run VACUUM on it.")

    @property
    def versions(self) -> dict[str, str | None]:
        import deltalake

        return {"spark": None, "deltalake": deltalake.__version__}

    def _table(self, table: str) -> DeltaFolder:
        return DeltaFolder(self.folder / table)

    def _open(self, table: str) -> DeltaFolder | None:
        return stored if (stored := self._table(table)).exists() else None

    def _columns(self, stored: DeltaFolder) -> list[str]:
        return stored.schema().names

    def _select(
        self, stored: DeltaFolder, columns: Sequence[str], lacking: Mapping[str, str], where: Where
    ) -> pd.DataFrame:
        schema = pa.schema(map(stored.schema().field, (name for name in columns if name not in lacking)))
        batches, room = [], memory_bytes() / COPIES
        for batch in stored.batches(schema.names, where):
            if (room := room - batch.nbytes) < 0:
                raise needs_spark(
                    f"The rows that are needed from {stored.path} are too large for this machine's memory."
                )
            batches.append(batch)
        rows = pa.Table.from_batches(batches, schema)
        for name, kind in lacking.items():
            rows = rows.append_column(name, pa.nulls(len(rows), arrow_type(kind)))
        return rows.select(list(columns)).to_pandas()

    def _typed(self, table: str, key: str, rows: pd.DataFrame | list[Record]) -> pa.Table:
        if isinstance(rows, list):
            columns = {name: [row.get(name) for row in rows] for name in schemas.columns(table)}
        else:
            columns = {name: rows[name].to_numpy() for name in list(schemas.columns(table))[1:]}
        return pa.Table.from_batches(
            [as_arrow(columns | {schemas.key(table): [key] * len(rows)}, schemas.SCHEMAS[table])]
        )

    def _overwrite(self, table: str, keys: Sequence[str], rows: pa.Table, add_columns: bool) -> None:
        if add_columns:
            self._table(table).add_columns(rows.schema)
        self._table(table).overwrite(rows, {schemas.key(table): keys})
