"""Finding the records, and telling their format."""

from collections.abc import Mapping
from functools import partial

from pyspark.sql import DataFrame, SparkSession

from rxspark.cohort.sources.long_form import read_long_form
from rxspark.cohort.sources.omop import read_omop
from rxspark.cohort.sources.records import Records, Tables
from rxspark.cohort.sources.synthea import read_synthea
from rxspark.config import CohortSettings, CsvSettings
from rxspark.config.locations import to_read
from rxspark.engine.spark_table import SparkTable
from rxspark.errors import ConfigError, InputError, quoted
from rxspark.storage.inputs.folders import tables_in

# Each format's reader, and the table by which it is recognised.
FORMATS = {"omop": (read_omop, "person"), "synthea": (read_synthea, "patients"), "long": (read_long_form, "persons")}


def open_records(
    spark: SparkSession, settings: CohortSettings, csv: CsvSettings, frames: Mapping[str, DataFrame] | None
) -> Records:
    tables = _tables(spark, settings, csv, frames)
    return FORMATS[settings.format or _format_of(tables)][0](tables)


def _tables(
    spark: SparkSession, settings: CohortSettings, csv: CsvSettings, frames: Mapping[str, DataFrame] | None
) -> Tables:
    tables = {
        name.lower(): partial(SparkTable.from_frame, frame, name, csv.date_order)
        for name, frame in (frames or {}).items()
    }
    if not (tables or settings.source):
        raise ConfigError("cohort.source should be set, to the folder or the schema that holds the records.")
    stored = tables_in(spark, to_read(settings.source), csv) if settings.source else {}
    if settings.vocabulary:
        apart = tables_in(spark, to_read(settings.vocabulary), csv)
        stored |= {name: table for name, table in apart.items() if name in ("concept", "concept_ancestor")}
    return stored | tables


def _format_of(tables: Tables) -> str:
    formats = [name for name, (_, mark) in FORMATS.items() if mark in tables]
    if len(formats) != 1:
        marks = quoted(mark for _, mark in FORMATS.values())
        raise InputError(
            f"The records should have just one of the tables {marks}. See cohort.source and cohort.format."
        )
    return formats[0]
