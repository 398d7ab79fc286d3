"""The store that Spark writes: a folder, a URI or a catalog's schema."""

import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta, timezone
from functools import reduce
from operator import and_

import pandas as pd
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from rxspark.config.locations import for_spark, local_path
from rxspark.engine import delta_tables
from rxspark.engine.delta_tables import PROPERTIES, as_sql
from rxspark.engine.executors import check_executors
from rxspark.engine.on_spark import OnSpark
from rxspark.engine.transfer import from_rows, to_spark
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.delta_folder import Where
from rxspark.storage.inputs.on_spark import delta_or_none
from rxspark.storage.stores.base import REJECTED_MARKS, REJECTED_PREFIX, Record, Store

EPOCH = datetime.fromtimestamp(0, timezone.utc)


class SparkStore(Store):
    spark: SparkSession
    backend = OnSpark()
    conflict = re.compile(
        r"Concurrent\w+Exception|(Protocol|Metadata)ChangedException"
        r"|DELTA_(CONCURRENT|PROTOCOL_CHANGED|METADATA_CHANGED)"
        r"|TABLE_OR_VIEW_ALREADY_EXISTS|DELTA_CREATE_TABLE_WITH_NON_EMPTY_LOCATION|DELTA_TABLE_ALREADY_EXISTS"
    )

    def prepare(self, tables: Iterable[str], journal: Journal) -> None:
        super().prepare(tables, journal)
        if self.in_catalog:
            with self._explained(f"Cannot use the schema {self.output}"):
                if not self.spark.catalog.databaseExists(self.output):
                    self.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.output}")  # names only: see is_catalog_name

    def records(self, rows: DataFrame) -> list[Record]:
        """Spark would give a time in the driver's zone, without saying which that is."""
        times = [name for name, kind in rows.dtypes if kind == "timestamp"]
        counted = rows.withColumns({name: F.unix_micros(name) for name in times}) if times else rows
        return [
            row | {name: EPOCH + timedelta(microseconds=row[name]) for name in times if row[name] is not None}
            for row in self.backend.collect(counted)
        ]

    def unmatched(
        self, visits: DataFrame, old: DataFrame, same: Sequence[str], same_if_known: Sequence[str]
    ) -> DataFrame:
        agrees = {name: F.col(name) == F.col(f"old_{name}") for name in (*same, *same_if_known)}
        agrees |= {name: F.coalesce(agrees[name], F.lit(True)) for name in same_if_known}
        old = old.select(*(F.col(name).alias(f"old_{name}") for name in agrees))
        return visits.join(old, reduce(and_, agrees.values()), "left_anti")

    def latest(
        self, prescribed: DataFrame, rejected: DataFrame | None, finished_at: Mapping[str, datetime]
    ) -> tuple[DataFrame, int]:
        if rejected is not None:
            marks = {name: F.lit(value) for name, value in REJECTED_MARKS.items()}
            marks["reason"] = F.concat(F.lit(REJECTED_PREFIX), "reason")
            known = rejected.where(F.col("patient_id").isNotNull())
            prescribed = prescribed.unionByName(known.withColumns(marks), allowMissingColumns=True)
        runs = from_rows(self.spark, list(finished_at.items()), "run_id string, finished_at timestamp")
        newest_first = Window.partitionBy("patient_id").orderBy(F.desc_nulls_last("visit_date"), F.desc("finished_at"))
        ranked = prescribed.join(F.broadcast(runs), "run_id").withColumn("place", F.rank().over(newest_first))
        latest = ranked.where(F.col("place") == 1)
        return latest, latest.groupBy("patient_id").count().where(F.col("count") > 1).count()

    def end_statistics(self, table: str, journal: Journal) -> None:
        delta_tables.end_statistics(self.spark, self.location(table), journal)

    def vacuum(self, table: str, journal: Journal) -> None:
        delta_tables.vacuum(self.spark, self.location(table), journal)

    @property
    def versions(self) -> dict[str, str | None]:
        return {"spark": self.spark.version}

    def _open(self, table: str) -> DataFrame | None:
        location = self.location(table)
        if self.in_catalog:
            return self.spark.table(location) if self.spark.catalog.tableExists(location) else None
        path = local_path(location)
        return None if path and not (path / "_delta_log").exists() else delta_or_none(self.spark, location)

    def _columns(self, stored: DataFrame) -> list[str]:
        return stored.columns

    def _select(self, stored: DataFrame, columns: Sequence[str], lacking: Mapping[str, str], where: Where) -> DataFrame:
        for name, values in where.items():
            stored = stored.where(F.col(name).isin(*values) if values else F.lit(False))
        if list(columns) == stored.columns:
            return stored
        return stored.select(*(F.lit(None).cast(lacking[n]).alias(n) if n in lacking else n for n in columns))

    def _typed(self, table: str, key: str, rows: DataFrame | pd.DataFrame | list[Record]) -> DataFrame:
        types, key_column = schemas.columns(table), schemas.key(table)
        if isinstance(rows, list):
            cells = [tuple(map(row.get, types)) for row in rows]
            rows = from_rows(self.spark, cells, schemas.SCHEMAS[table]).coalesce(1)
        elif isinstance(rows, pd.DataFrame):
            check_executors(self.spark)
            rows = to_spark(self.spark, rows.assign(**{key_column: key}), schemas.SCHEMAS[table])
        columns = {name: F.lit(key) if name == key_column else F.col(name) for name in types}
        return rows.select(*(column.cast(types[name]).alias(name) for name, column in columns.items()))

    def _overwrite(self, table: str, keys: Sequence[str], rows: DataFrame, add_columns: bool) -> None:
        key_column, location, merge = schemas.key(table), self.location(table), str(add_columns).lower()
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


def _literal(text: str) -> str:
    """Text in SQL. Hex needs no escapes, whose meaning depends on the session's settings."""
    return f"'{text}'" if re.fullmatch(r"[\w.:+ -]+", text, re.ASCII) else f"CAST(X'{text.encode().hex()}' AS STRING)"
