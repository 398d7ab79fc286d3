"""Writing a simulated table as Delta, Parquet or CSV, a chunk at a time."""

from __future__ import annotations

import shutil
import tempfile
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from rxspark.config.locations import for_spark, is_catalog_name, local_path
from rxspark.engine.delta_tables import PROPERTIES
from rxspark.simulation.tables import SimulatedTable
from rxspark.storage.delta_folder import DeltaFolder

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession


def write(spark: SparkSession | None, table: SimulatedTable, location: str, form: str, overwrite: bool) -> None:
    """On a session or, with None, in this process. The caller has checked that a local place may be written over."""
    path = local_path(location)
    if spark is None:
        assert path
        return _write_locally(table, path, form)
    from rxspark.simulation.on_spark import on_spark

    frame = on_spark(spark, table)
    writer = frame.write.format(form).mode("overwrite" if overwrite else "errorifexists")
    writer = writer.options(**PROPERTIES) if form == "delta" else writer
    if is_catalog_name(location):
        writer.saveAsTable(location)
    elif form != "csv":
        writer.save(for_spark(location))
    elif path is None:
        writer.option("header", True).save(location)
    else:
        _write_one_csv(frame, path)


def _write_locally(table: SimulatedTable, path: Path, form: str) -> None:
    first = table.batch(0)
    batches = chain([first], map(table.batch, range(1, table.chunks)))
    if form == "delta":
        return DeltaFolder(path).overwrite(pa.RecordBatchReader.from_batches(first.schema, batches))
    path.parent.mkdir(parents=True, exist_ok=True)
    if form == "csv":
        for number, batch in enumerate(batches):
            batch.to_pandas().to_csv(path, mode="a" if number else "w", header=not number, index=False)
        return
    if path.is_dir():  # Spark's Parquet
        shutil.rmtree(path)
    with pq.ParquetWriter(path, first.schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _write_one_csv(frame: DataFrame, path: Path) -> None:
    """Spark writes a folder of parts, and people expect a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch, path.open("wb") as whole:
        frame.write.mode("overwrite").csv(for_spark(scratch))
        whole.write(f"{','.join(frame.columns)}\n".encode())
        for part in sorted(Path(scratch).glob("part-*")):
            with part.open("rb") as rows:
                shutil.copyfileobj(rows, whole)
