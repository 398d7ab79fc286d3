"""The Python API for making a table of visits from health records."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from os import fspath
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from rxspark.api import Output
from rxspark.cohort.builder import Built, build_visits
from rxspark.cohort.omop import read_omop
from rxspark.cohort.records import Tables, read_long_form
from rxspark.cohort.synthea import read_synthea
from rxspark.config import CohortSettings, Config, ConfigLike, as_config
from rxspark.config.definition import load_definition
from rxspark.config.locations import resolve
from rxspark.engine.caching import scratch_in
from rxspark.errors import ConfigError, InputError, quoted
from rxspark.intake.table import Table
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.cohort_table import check_replaceable, write_visits
from rxspark.storage.folders import tables_in
from rxspark.storage.output import Store
from rxspark.storage.runs import Provenance, Run

# Each format's reader, and the table by which it is recognised.
FORMATS = {"omop": (read_omop, "person"), "synthea": (read_synthea, "patients"), "long": (read_long_form, "persons")}


@dataclass(frozen=True, repr=False)
class Cohort:
    """`visits` is ready for `fit` and `evaluate` under `config`. The pandas frames say what was left out."""

    config: Config
    built: Built
    journal: Journal

    @property
    def visits(self) -> DataFrame:
        return self.built.visits

    @property
    def counts(self) -> dict[str, Any]:
        return self.built.counts

    @property
    def attrition(self) -> pd.DataFrame:
        return self._table("attrition")

    @property
    def unclassified_drugs(self) -> pd.DataFrame:
        return self._table("unclassified_drugs")

    @property
    def dropped_records(self) -> pd.DataFrame:
        return self._table("dropped_records")

    @property
    def provenance(self) -> Provenance:
        source = cohort_settings(self.config).source or "DataFrames"
        return Provenance(self.config, source, self.built.fingerprint, self.built.synthetic, self.counts)

    def save(self, visits: Output, output: Output, run_id: str | None = None, overwrite: bool = False) -> str:
        """Replace the Delta table `visits`, write the small tables to `output` as a finished run, and return its id."""
        run, location = (
            Run(Store(self.visits.sparkSession, output), "cohort", self.journal, run_id, overwrite),
            resolve(fspath(visits)),
        )
        if not run.is_done():
            check_replaceable(run.store.spark, location, overwrite)
            write_visits(self.visits, location)
            run.commit(self.built.tables, None, self.provenance)
        return run.id

    def _table(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self.built.tables[name], columns=list(schemas.columns(name))[1:])

    def __repr__(self) -> str:
        return f"Cohort(counts={self.counts})"


def build_cohort(spark: SparkSession, config: ConfigLike, tables: Mapping[str, DataFrame] | None = None) -> Cohort:
    """Make visits from the records at `cohort.source`, or from `tables` given by name, as `cohort.definition` says."""
    return build_with(spark, as_config(config), Journal(), tables)


def build_with(
    spark: SparkSession, config: Config, journal: Journal, frames: Mapping[str, DataFrame] | None = None
) -> Cohort:
    settings = cohort_settings(config)
    definition = load_definition(settings.definition)
    with journal.stage("Opening the records"):
        tables = _tables(spark, config, frames)
        records = FORMATS[settings.format or _format_of(tables)][0](tables)
    with scratch_in(config.scratch, journal):
        return Cohort(config, build_visits(records, definition, settings.as_of, journal), journal)


def cohort_settings(config: Config) -> CohortSettings:
    if config.cohort is None:
        raise ConfigError(
            'The configuration has no "cohort". Add one, such as cohort: {source: omop, definition: diabetes}'
        )
    return config.cohort


def _tables(spark: SparkSession, config: Config, frames: Mapping[str, DataFrame] | None) -> Tables:
    settings = cohort_settings(config)
    tables = {
        name.lower(): partial(Table.of, frame, name, config.csv.date_order) for name, frame in (frames or {}).items()
    }
    if not (tables or settings.source):
        raise ConfigError("cohort.source should be set, to the folder or the schema that holds the records.")
    found = tables_in(spark, resolve(settings.source), config.csv) if settings.source else {}
    if settings.vocabulary:
        apart = tables_in(spark, resolve(settings.vocabulary), config.csv)
        found |= {name: table for name, table in apart.items() if name in ("concept", "concept_ancestor")}
    return found | tables


def _format_of(tables: Tables) -> str:
    found = [name for name, (_, mark) in FORMATS.items() if mark in tables]
    if len(found) != 1:
        marks = quoted(mark for _, mark in FORMATS.values())
        raise InputError(
            f"The records should have just one of the tables {marks}. See cohort.source and cohort.format."
        )
    return found[0]
