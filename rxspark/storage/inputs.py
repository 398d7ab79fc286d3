"""Opening the input: CSV, xlsx, Stata, SAS, SPSS, Parquet, Delta or a catalog table."""

import re
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from rxspark.config import CsvSettings
from rxspark.config.locations import for_spark, is_catalog_name, local_path, redacted, without_globs
from rxspark.engine.spark_table import SparkTable, aliases
from rxspark.errors import InputError, did_you_mean
from rxspark.runtime.translation import condition, explained
from rxspark.storage import csv_files, signatures, statistical, workbooks
from rxspark.storage.nanoseconds import read_with_arrow

_CSV_NAME = re.compile(r"\.(csv|tsv|txt)(\.gz|\.bz2)?/?$", re.IGNORECASE)
_LOCAL_ONLY = re.compile(r"\.(xlsx|dta|sas7bdat|xpt|z?sav)$", re.IGNORECASE)


def read_table(spark: SparkSession, location: str, settings: CsvSettings | None = None) -> SparkTable:
    settings = settings or CsvSettings()
    return replace(_read(spark, location, settings), source=redacted(location), date_order=settings.date_order)


def _read(spark: SparkSession, location: str, settings: CsvSettings) -> SparkTable:
    path = local_path(location)
    label = path.name if path else redacted(location)
    with reading(label):
        if path:
            return _read_local(spark, path, settings)
        if is_catalog_name(location):
            if not spark.catalog.tableExists(location):
                raise InputError(f"The catalog has no table {location}, and there is no such file. Check the name.")
            return SparkTable.from_frame(spark.table(location), label)
        if _CSV_NAME.search(label):
            return csv_files.read_remote(spark, location, settings, label)
        if _LOCAL_ONLY.search(label):
            raise InputError(f"A file such as {label} can only be read from a local path. Copy it to one.")
        return SparkTable.from_frame(delta_or_none(spark, location) or _parquet(spark, location, merge=False), label)


def delta_or_none(spark: SparkSession, location: str) -> DataFrame | None:
    """The Delta table at a location, or None if there is none. Any other failure is raised."""
    try:
        frame = spark.read.format("delta").load(for_spark(location))
        return frame if frame.columns else None
    except Exception as error:
        if re.search("PATH_NOT_FOUND|PATH_DOES_NOT_EXIST|TABLE_NOT_FOUND|MISSING_DELTA_TABLE", condition(error)):
            return None
        raise


def require_present(location: str) -> None:
    """Fail on a local path that is not there, which needs no Spark."""
    path = local_path(location)
    if path and not path.exists():
        siblings = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = did_you_mean(path.name, siblings) or " Give a CSV, Parquet or Delta path, or schema.table."
        raise InputError(f"{path} does not exist.{hint}")


class LocalInput(NamedTuple):
    """`cells` are a workbook's or a statistical file's, which are read whole. They are None for Parquet and CSV."""

    files: list[Path]
    is_parquet: bool
    cells: pd.DataFrame | None = None

    @classmethod
    def at(cls, path: Path, settings: CsvSettings) -> "LocalInput | None":
        """None for a Delta table."""
        require_present(str(path))
        if (path / "_delta_log").is_dir():
            return None
        files = _data_files(path)
        with files[0].open("rb") as stream:
            form = signatures.format_of(stream.read(signatures.START_BYTES))
        if path.is_file() and form == signatures.ZIP:
            return cls(files, False, workbooks.read_cells(path, settings.sheet))
        if path.is_file() and form in statistical.READERS:
            return cls(files, False, statistical.read_cells(path, form, settings))
        if form != signatures.PARQUET and any(file.parent != path and file != path for file in files):
            raise InputError(f"{path} has subfolders. Give a folder of CSV files, or one Parquet or Delta table.")
        return cls(files, form == signatures.PARQUET)


def reading(label: str) -> AbstractContextManager[None]:
    return explained(InputError, f"Cannot read {label}", "Check that it is a whole CSV, Parquet or Delta table.")


def _read_local(spark: SparkSession, path: Path, settings: CsvSettings) -> SparkTable:
    if (source := LocalInput.at(path, settings)) is None:
        return SparkTable.from_frame(spark.read.format("delta").load(for_spark(str(path))), path.name)
    if source.cells is not None:
        return _from_driver(spark, source.cells, path.name)
    if source.is_parquet:
        return SparkTable.from_frame(_parquet(spark, without_globs(for_spark(str(path))), merge=True), path.name)
    return csv_files.read_local(spark, source.files, settings, path.name)


def _data_files(path: Path) -> list[Path]:
    files = [file for file in (sorted(path.rglob("*")) if path.is_dir() else [path]) if file.is_file()]
    visible = [file for file in files if not file.name.startswith((".", "_"))]
    if not visible:
        raise InputError(f'{path} holds no data. Spark passes over files whose names start with "_" or ".".')
    return [file for file in visible if file.stat().st_size] or visible


def _from_driver(spark: SparkSession, cells: pd.DataFrame, label: str) -> SparkTable:
    names = aliases(cells.shape[1])
    rows = cells.set_axis(names, axis=1) if len(cells) else []
    frame = spark.createDataFrame(rows, ", ".join(f"{name} string" for name in names))
    return SparkTable(SparkTable.from_frame(frame, label).frame, list(cells.columns), label)


def _parquet(spark: SparkSession, location: str, merge: bool) -> DataFrame:
    try:
        frame = spark.read.option("mergeSchema", merge).parquet(location)
        return frame.toDF(*frame.columns)  # under Spark Connect, only this reads the schema
    except Exception as error:
        if "NANOS" not in str(error):
            raise
    return read_with_arrow(spark, location)
