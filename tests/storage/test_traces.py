"""What stays behind of patients' values, and what other readers of Delta can open."""

import shutil
from pathlib import Path

import pytest
from cohorts import delta
from deltalake import DeltaTable

from rxspark.api.backends import open_store
from rxspark.config.definition import VISIT_COLUMNS
from rxspark.engine import caching, delta_tables, scratch_tables
from rxspark.engine.delta_tables import FILE_RETENTION, STATISTICS, as_sql, properties_of
from rxspark.runtime.journal import SilentJournal
from rxspark.storage.cohort_table import CohortTable
from rxspark.storage.history import remove_runs
from rxspark.storage.runs import Run

PATIENT = "patient-4711"


def holds(folder, pattern, text=PATIENT):
    return any(text.encode() in path.read_bytes() for path in folder.glob(pattern))


def store_a_rejection(spark, output, run_id, result):
    run = Run(open_store(spark, output), "prescribe", SilentJournal(), run_id)
    run.commit({"rejected": [{"visit_id": PATIENT}]}, None, result.provenance())
    assert run.journal.warnings == []
    return run.store


def write_cohort(run, location, patient):
    CohortTable(run, location).write(run.store.spark.createDataFrame([[patient] * len(VISIT_COLUMNS)], VISIT_COLUMNS))


@pytest.fixture
def eager(spark):
    """A session whose new tables get what a Databricks workspace may turn on."""
    own = spark.newSession()
    own.conf.set("spark.databricks.delta.properties.defaults.enableDeletionVectors", "true")
    own.conf.set("spark.databricks.delta.properties.defaults.checkpointPolicy", "v2")
    own.conf.set("spark.databricks.delta.properties.defaults.deletedFileRetentionDuration", "interval 0 hours")
    own.conf.set("spark.sql.parquet.compression.codec", "none")
    return own


def test_a_removed_run_leaves_no_value_and_the_protocol_stays_low(eager, result, tmp_path):
    store = store_a_rejection(eager, output := tmp_path / "o`ut [1] 5%", "a", result)
    assert holds(output, "rejected/*/*.parquet") and not holds(output, "*/_delta_log/*.json")
    assert DeltaTable(str(shutil.copytree(output / "rejected", tmp_path / "copy"))).protocol().min_reader_version == 1
    remove_runs(store, ["a"], journal := SilentJournal())
    assert not holds(output, "*/*/*.parquet") and journal.warnings == []


@pytest.mark.slow
def test_a_removal_of_nothing_clears_what_an_earlier_one_left(eager, result, tmp_path):
    store = store_a_rejection(eager, tmp_path, "a", result)
    store.remove("rejected", "a")
    assert holds(tmp_path, "rejected/*/*.parquet")
    remove_runs(store, [], SilentJournal())
    assert not holds(tmp_path, "rejected/*/*.parquet")


@pytest.mark.slow
def test_a_table_of_the_first_release_stops_logging_values(spark, result, tmp_path):
    output = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "format_1", tmp_path / "out")
    store_a_rejection(spark, output, "today", result)
    assert PATIENT in set(delta(output, "rejected")["visit_id"]) and not holds(output, "*/_delta_log/*.json")


@pytest.mark.slow
@pytest.mark.parametrize("in_catalog", [False, True])
def test_a_replaced_cohort_is_vacuumed_as_its_owner_says(eager, tmp_path, in_catalog):
    run, location = Run(open_store(eager, tmp_path / "out"), "cohort", SilentJournal()), str(tmp_path / "visits")
    if in_catalog:
        eager.sql(f"CREATE SCHEMA replaced LOCATION '{tmp_path}'")
        location = "replaced.visits"

    write_cohort(run, location, PATIENT)
    assert holds(tmp_path, "visits/*.parquet") and not holds(tmp_path, "visits/_delta_log/*.json")
    write_cohort(run, location, "second")
    assert not holds(tmp_path, "visits/*.parquet")
    longer = dict.fromkeys(["delta.logRetentionDuration", FILE_RETENTION], "interval 90 days")
    eager.sql(f"ALTER TABLE delta.`{tmp_path / 'visits'}` SET {as_sql(longer)}")
    write_cohort(run, location, "third")
    assert holds(tmp_path, "visits/*.parquet", "second") and run.journal.warnings == []
    assert properties_of(eager, location)[STATISTICS] == "0"
    assert DeltaTable(str(tmp_path / "visits")).protocol().min_reader_version == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "listed"), [("out/models/model_id=a", 1_000), ("v1", 1_000), ("v1", 1), ("_change_data_2024", 1)]
)
def test_other_files_in_a_cohort_s_folder_are_never_vacuumed(eager, tmp_path, monkeypatch, folder, listed):
    monkeypatch.setattr(delta_tables, "MAX_LISTED", listed)
    run = Run(open_store(eager, tmp_path / "out"), "cohort", SilentJournal())
    write_cohort(run, study := tmp_path / "study", PATIENT)
    (study / folder).mkdir(parents=True)
    (other := study / folder / "part-00000-a.parquet").touch()
    write_cohort(run, study, "second")
    assert other.exists() and not holds(study, "*.parquet") and run.journal.warnings == []


@pytest.mark.slow
def test_a_killed_write_s_file_is_vacuumed_though_the_dry_run_is_cut_off(eager, tmp_path, monkeypatch):
    monkeypatch.setattr(delta_tables, "MAX_LISTED", 1)
    write_cohort(
        run := Run(open_store(eager, tmp_path / "out"), "cohort", SilentJournal()), tmp_path / "study", PATIENT
    )
    (orphan := tmp_path / "study" / "part-00000-a.parquet").touch()
    write_cohort(run, tmp_path / "study", "second")
    assert not orphan.exists() and run.journal.warnings == []


def test_a_dropped_scratch_table_has_no_file_to_undrop(spark, tmp_path):
    """Like Unity Catalog, Spark's own keeps a table's files if it is external. In capitals it passes for another."""
    spark.sql(f"CREATE SCHEMA undropped LOCATION '{tmp_path}'")
    assert caching._stored(spark.range(5), "managed", caching._Scratch("spark_catalog.undropped")).count() == 5
    spark.sql(f"CREATE TABLE undropped.external USING delta LOCATION '{(folder := tmp_path / 'managed')}'")
    assert list(folder.glob("*.parquet"))
    scratch_tables.drop(spark, "SPARK_CATALOG.undropped", "external")
    assert (folder / "_delta_log").exists() and not list(folder.glob("*.parquet"))
    caching._release("managed")
    assert spark.catalog.listTables("undropped") == []
