"""The output: one Delta table per subfolder of a folder or URI, or per name in a catalog's schema.

Whatever does not depend on the engine is here: the checks, the lock, the retries, and how an older table gains columns.
"""

from __future__ import annotations

import os
import random
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from rxspark.config.locations import is_catalog_name, local_path, redacted
from rxspark.engine.destinations import check_writable, settled
from rxspark.errors import StorageError
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.runtime.journal import Journal, log
from rxspark.runtime.threads import stop_if_abandoned
from rxspark.runtime.translation import explained
from rxspark.storage import schemas
from rxspark.storage.delta_folder import Where

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

ATTEMPTS = 7
# What marks a rejected visit among the latest prescriptions. Its reason gets the prefix.
REJECTED_MARKS, REJECTED_PREFIX = {"needs_review": True, "review_reason": "rejected"}, "rejected: "

Record = dict[str, Any]


class Store(ABC):
    """Its rows are the kind of DataFrame that its `backend` works on."""

    backend: Backend
    # How its engine says that another writer was first.
    conflict: ClassVar[re.Pattern[str]]

    def __init__(self, spark: SparkSession | None, output: str | PathLike[str]) -> None:
        self.spark, self.output = spark, settled(spark, output)
        self.in_catalog = is_catalog_name(self.output)
        self.label = redacted(self.output)

    def location(self, table: str) -> str:
        return f"{self.output}.{table}" if self.in_catalog else f"{self.output.rstrip('/')}/{table}"

    def read(self, table: str, columns: Sequence[str] | None = None, **where: Sequence[str]) -> Rows | None:
        """The rows in which each named column has one of its values, or None if the table has never been written.

        The columns that an older table has yet to gain are null.
        """
        with self._explained(f"Cannot read {redacted(self.location(table))}"):
            if (stored := self._open(table)) is None:
                return None
            present, types = self._columns(stored), schemas.columns(table)
            lacking = [name for name in schemas.gained(table) if name not in present]
            names = [*present, *lacking] if columns is None else columns
            return self._select(stored, names, {name: types[name] for name in lacking if name in names}, where)

    def rows(self, table: str, key: str, **where: Sequence[str]) -> Rows:
        """One run's or one model's part of a table."""
        if (rows := self.read(table, None, **{schemas.key(table): [key]}, **where)) is None:
            raise StorageError(f'{self.label} has no "{table}" table. Restore it, or fit again.')
        return rows

    def keys(self, table: str, **where: Sequence[str]) -> set[str]:
        """The ids of the runs or models that have such rows."""
        rows = self.read(table, [key := schemas.key(table)], **where)
        return set() if rows is None else set(self.backend.count_by(rows, key))

    def has(self, table: str) -> bool:
        with self._explained(f"Cannot read {redacted(self.location(table))}"):
            return self._open(table) is not None

    def prepare(self, tables: Iterable[str], journal: Journal) -> None:
        """Fail before any work if the tables cannot go here."""
        check_writable(self.output, journal)
        if folder := local_path(self.output):
            nearest = next(path for path in (folder, *folder.parents) if path.exists())
            if not nearest.is_dir():
                raise StorageError(f"The output {folder} cannot be made, as {nearest} is a file. Choose a folder.")
            for path in (folder / table for table in tables):
                if path.is_file() or (path.exists() and not (path / "_delta_log").exists() and _has_others(path)):
                    raise StorageError(f"{path} is in the way of a Delta table. Move it, or choose another output.")

    def replace(self, table: str, key: str, rows: Rows | list[Record]) -> None:
        """In one commit, make these rows all that the table holds under a run's or a model's id."""
        self._write(table, [key], self._typed(table, key, rows))

    def remove(self, table: str, *keys: str) -> None:
        if keys and self.keys(table, **{schemas.key(table): keys}):
            self._write(table, keys, self._typed(table, keys[0], []))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Let one process at a time write to a local folder, where Spark's commits do not exclude each other."""
        with ExitStack() as stack:
            with suppress(ImportError, OSError):  # Windows and some mounts have no such locks
                if folder := local_path(self.output):
                    import fcntl

                    folder.mkdir(parents=True, exist_ok=True)
                    stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                    fcntl.flock(handle, fcntl.LOCK_EX)
            yield

    @abstractmethod
    def records(self, rows: Rows) -> list[Record]:
        """A few rows as plain values, with their times in UTC."""

    @abstractmethod
    def unmatched(self, visits: Rows, old: Rows, same: Sequence[str], same_if_known: Sequence[str]) -> Rows:
        """The visits that no old row agrees with in these columns. Only in the second kind does a null agree."""

    @abstractmethod
    def latest(self, prescribed: Rows, rejected: Rows | None, finished_at: Mapping[str, datetime]) -> tuple[Rows, int]:
        """Each patient's rows of the latest visit date and then the latest run, and how many have several."""

    @abstractmethod
    def end_statistics(self, table: str, journal: Journal) -> None:
        """Keep patients' values out of the log of a table that was made with statistics."""

    @abstractmethod
    def vacuum(self, table: str, journal: Journal) -> None:
        """Delete the files that left the table longer ago than it retains them."""

    @property
    @abstractmethod
    def versions(self) -> dict[str, str | None]:
        """Of what writes the tables."""

    @abstractmethod
    def _open(self, table: str) -> Any:
        """The engine's handle on a table, or None."""

    @abstractmethod
    def _columns(self, stored: Any) -> list[str]: ...

    @abstractmethod
    def _select(self, stored: Any, columns: Sequence[str], lacking: Mapping[str, str], where: Where) -> Rows:
        """`lacking` has the type of each of the columns that is to be null."""

    @abstractmethod
    def _typed(self, table: str, key: str, rows: Rows | list[Record]) -> Any:
        """Rows in the table's schema and under this key, as `_overwrite` takes them."""

    @abstractmethod
    def _overwrite(self, table: str, keys: Sequence[str], rows: Any, add_columns: bool) -> None: ...

    def _write(self, table: str, keys: Sequence[str], rows: Any) -> None:
        """Writes under different ids never overlap, so one that loses a race is simply made again."""

        def write() -> None:
            stop_if_abandoned()  # after Ctrl-C, a retry could replace the rows of the run's repeat
            self._overwrite(table, keys, rows, self._is_older(table))

        with self._explained(f"Cannot write {redacted(self.location(table))}"):
            for attempt in range(1, ATTEMPTS):
                try:
                    return write()
                except Exception as error:
                    if not self.conflict.search(f"{type(error).__name__}: {error}"):
                        raise
                log.info("Another writer changed %s meanwhile. Writing it again.", table)
                time.sleep(random.uniform(0, 2**attempt / 4))
            return write()

    def _is_older(self, table: str) -> bool:
        """Whether a table is rxspark's own from before it gained columns, which the next write then adds."""
        names, gained = list(schemas.columns(table)), schemas.gained(table)
        stored = self._open(table) if gained else None
        return stored is not None and self._columns(stored) in (names[: names.index(name)] for name in gained)

    def _explained(self, what: str) -> AbstractContextManager[None]:
        cure = "Check the output's name and your rights to it, and that its tables are rxspark's own."
        if self.in_catalog:
            cure += f" For a folder, write ./{self.output.replace('`', '')}"
        return explained(StorageError, what, cure)


def _has_others(folder: Path) -> bool:
    """Whether a folder holds more than the partitions that an interrupted first write leaves."""
    return any(not entry.name.startswith(("run_id=", "model_id=", ".", "_")) for entry in folder.iterdir())
