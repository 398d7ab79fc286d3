"""The output: one Delta table per subfolder of a folder or URI, or per name in a catalog's schema."""

import os
import random
import re
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from rxspark.config.locations import for_spark, is_catalog_name, local_path, redacted
from rxspark.engine.delta_tables import PROPERTIES, as_sql
from rxspark.engine.destinations import check_writable, settled
from rxspark.engine.executors import check_executors
from rxspark.engine.transfer import from_rows, to_spark
from rxspark.errors import StorageError
from rxspark.runtime.journal import Journal, log
from rxspark.runtime.threads import stop_if_abandoned
from rxspark.runtime.translation import explained
from rxspark.storage import schemas
from rxspark.storage.inputs import delta_or_none

ATTEMPTS = 7
_CONFLICT = re.compile(
    r"Concurrent\w+Exception|(Protocol|Metadata)ChangedException|DELTA_(CONCURRENT|PROTOCOL_CHANGED|METADATA_CHANGED)"
    r"|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION|DELTA_TABLE_ALREADY_EXISTS"
)


class Store:
    def __init__(self, spark: SparkSession, output: str | PathLike[str]) -> None:
        self.spark, self.output = spark, settled(spark, output)
        self.in_catalog = is_catalog_name(self.output)
        self.label = redacted(self.output)

    def location(self, table: str) -> str:
        return f"{self.output}.{table}" if self.in_catalog else f"{self.output.rstrip('/')}/{table}"

    def read(self, table: str) -> DataFrame | None:
        """A whole table, or None if it has never been written."""
        location = self.location(table)
        with self._explained(f"Cannot read {redacted(location)}"):
            if self.in_catalog:
                return self.spark.table(location) if self.spark.catalog.tableExists(location) else None
            path = local_path(location)
            return None if path and not (path / "_delta_log").exists() else delta_or_none(self.spark, location)

    def rows(self, table: str, key: str) -> DataFrame:
        """One run's or one model's part of a table."""
        frame = self.read(table)
        if frame is None:
            raise StorageError(f'{self.label} has no "{table}" table. Restore it, or fit again.')
        return frame.where(F.col(schemas.key(table)) == key)

    def prepare(self, tables: Iterable[str], journal: Journal) -> None:
        """Fail before any work if the tables cannot go here."""
        check_writable(self.output, journal)
        if self.in_catalog:
            with self._explained(f"Cannot use the schema {self.output}"):
                if not self.spark.catalog.databaseExists(self.output):
                    self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.output}")  # names only: see is_catalog_name
        elif folder := local_path(self.output):
            nearest = next(path for path in (folder, *folder.parents) if path.exists())
            if not nearest.is_dir():
                raise StorageError(f"The output {folder} cannot be made, as {nearest} is a file. Choose a folder.")
            for path in (folder / table for table in tables):
                if path.is_file() or (path.exists() and not (path / "_delta_log").exists() and _has_others(path)):
                    raise StorageError(f"{path} is in the way of a Delta table. Move it, or choose another output.")

    def replace(self, table: str, key: str, frame: DataFrame | pd.DataFrame) -> None:
        """In one commit, make `frame` all that the table holds under a run's or a model's id."""
        if isinstance(frame, pd.DataFrame):
            check_executors(self.spark)
            frame = to_spark(self.spark, frame.assign(**{schemas.key(table): key}), schemas.SCHEMAS[table])
        self._write(table, [key], frame.withColumn(schemas.key(table), F.lit(key)))

    def replace_rows(self, table: str, key: str, rows: Iterable[Mapping[str, Any]]) -> None:
        """`replace` for a few rows that are on the driver."""
        names = list(schemas.columns(table))
        frame = from_rows(self.spark, [tuple(map(row.get, names)) for row in rows], schemas.SCHEMAS[table])
        self.replace(table, key, frame.coalesce(1))

    def remove(self, table: str, *keys: str) -> None:
        stored = self.read(table) if keys else None
        if stored is not None and not stored.where(F.col(schemas.key(table)).isin(*keys)).isEmpty():
            self._write(table, keys, self.spark.createDataFrame([], schemas.SCHEMAS[table]).coalesce(1))

    def has_patients(self, table: str) -> bool:
        """Whether a table exists, and is one with a row for each visit."""
        return "visit_id" in schemas.columns(table) and self.read(table) is not None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Let one process at a time write to a local folder, where Delta's commits do not exclude each other."""
        with ExitStack() as stack:
            with suppress(ImportError, OSError):  # Windows and some mounts have no such locks
                if folder := local_path(self.output):
                    import fcntl

                    folder.mkdir(parents=True, exist_ok=True)
                    stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
                    fcntl.flock(handle, fcntl.LOCK_EX)
            yield

    def _write(self, table: str, keys: Sequence[str], frame: DataFrame) -> None:
        """Writes under different ids never overlap, so one that loses a race is simply made again."""
        key_column, location = schemas.key(table), self.location(table)
        typed = [F.col(name).cast(kind).alias(name) for name, kind in schemas.columns(table).items()]

        def write() -> None:
            stop_if_abandoned()  # after Ctrl-C, a retry could replace the rows of the run's repeat
            rows, merge = frame.select(*typed), str(self._is_older(table)).lower()
            if self.in_catalog:
                # saveAsTable would replace the table's definition each time, which concurrent runs cannot share.
                if not self.spark.catalog.tableExists(location):
                    definition = f"({schemas.SCHEMAS[table]}) USING delta PARTITIONED BY ({key_column})"
                    self.spark.sql(f"CREATE TABLE IF NOT EXISTS {location} {definition} {as_sql(PROPERTIES)}")
                rows.writeTo(location).option("mergeSchema", merge).overwrite(F.col(key_column).isin(*keys))
            else:
                where = f"{key_column} IN ({', '.join(map(_literal, keys))})"
                writer = rows.write.options(replaceWhere=where, partitionOverwriteMode="static", mergeSchema=merge)
                writer.options(**PROPERTIES).save(for_spark(location), "delta", "overwrite", key_column)

        with self._explained(f"Cannot write {redacted(location)}"):
            for attempt in range(1, ATTEMPTS):
                try:
                    return write()
                except Exception as error:
                    if not _CONFLICT.search(str(error)):
                        raise
                log.info("Another writer changed %s meanwhile. Writing it again.", table)
                time.sleep(random.uniform(0, 2**attempt / 4))
            return write()

    def _is_older(self, table: str) -> bool:
        """Whether a table is rxspark's own from before it gained columns, which the next write then adds."""
        stored = self.read(table) if table in schemas.FIRST_WIDTHS else None
        names = list(schemas.columns(table))
        earlier = (names[:width] for width in range(schemas.FIRST_WIDTHS.get(table, 0), len(names)))
        return stored is not None and stored.columns in earlier

    def _explained(self, what: str) -> AbstractContextManager[None]:
        cure = "Check the output's name and your rights to it, and that its tables are rxspark's own."
        if self.in_catalog:
            cure += f" For a folder, write ./{self.output.replace('`', '')}"
        return explained(StorageError, what, cure)


def _has_others(folder: Path) -> bool:
    """Whether a folder holds more than the partitions that an interrupted first write leaves."""
    return any(not entry.name.startswith(("run_id=", "model_id=", ".", "_")) for entry in folder.iterdir())


def _literal(text: str) -> str:
    """Text in SQL. Hex needs no escapes, whose meaning depends on the session's settings."""
    return f"'{text}'" if re.fullmatch(r"[\w.:+ -]+", text, re.ASCII) else f"CAST(X'{text.encode().hex()}' AS STRING)"
