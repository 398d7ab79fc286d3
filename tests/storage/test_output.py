import json
import shutil
from datetime import date

import pandas as pd
import pytest
from cohorts import assert_same, collect, delta, versions
from deltalake import DeltaTable, write_deltalake

import rxspark
from rxspark.api.backends import open_store
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.runs import Run

AWKWARD_ID = "it's 2024/01\\02 100% ü' OR '1'='1"


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "out")


def test_a_reloaded_model_prescribes_identically(spark, stored, model, visits, result):
    loaded = rxspark.load(spark, stored)
    assert loaded.model_id == model.model_id
    assert_same(loaded.prescribe(visits), result)


def test_the_deltalake_package_reads_every_table(copy, result):
    for path in copy.iterdir():
        assert list(delta(copy, path.name)) == list(schemas.columns(path.name))
        assert DeltaTable(str(path)).protocol().min_reader_version == 1
    pd.testing.assert_frame_equal(collect(delta(copy, "prescriptions")), collect(result.prescriptions))
    run = delta(copy, "runs").set_index("run_id").loc["first"]
    assert (run["format_version"], json.loads(run["counts"])["prescribed"]) == (2, 300)
    assert set(delta(copy, "weights")["feature"]) >= {"now", "age", "marker", "smoker", "site=Süd"}


def test_a_finished_run_is_left_alone(copy, model, visits):
    before = versions(copy)
    model.prescribe(visits.head(4)).save(copy, "first")
    model.save(copy)
    assert versions(copy) == before


@pytest.mark.slow
def test_an_overwrite_that_fails_midway_does_not_count_and_can_be_completed(spark, copy, model, visits, result):
    few, table = model.prescribe(visits.head(4)), copy / "prescriptions"
    Run(open_store(spark, copy), "prescribe", Journal(), AWKWARD_ID).commit(
        {"prescriptions": result.prescriptions}, model.model_id, result.provenance()
    )
    aside = table.rename(copy.parent / "aside")
    write_deltalake(table, result.thresholds)  # a table of another shape, so that the write fails
    with pytest.raises(rxspark.StorageError, match="Cannot write"):
        few.save(copy, AWKWARD_ID, overwrite=True)
    assert AWKWARD_ID not in set(delta(copy, "runs")["run_id"])

    shutil.rmtree(table)
    aside.rename(table)
    spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
    few.save(copy, AWKWARD_ID)
    assert sorted(delta(copy, "runs")["run_id"]) == sorted([model.model_id, "first", AWKWARD_ID])
    for name in ("thresholds", "prescriptions"):
        assert delta(copy, name)["run_id"].value_counts().to_dict() == {"first": 300, AWKWARD_ID: 4}


@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        ("weights", "feature = 'age' and treatment = 'A'", "is damaged"),
        ("reference_visits", "visit_id = '0001'", "is damaged"),
        ("models", "treatment = 'C'", "is damaged"),
        ("runs", "command = 'fit'", "no finished model"),
    ],
)
def test_an_incomplete_model_is_refused(spark, copy, table, rows, message):
    DeltaTable(str(copy / table)).delete(rows)
    with pytest.raises(rxspark.StorageError, match=message):
        rxspark.load(spark, copy)


def test_a_newer_format_is_refused(spark, copy):
    DeltaTable(str(copy / "runs")).update({"format_version": "99"})
    with pytest.raises(rxspark.StorageError, match="Upgrade rxspark"):
        rxspark.load(spark, copy)


def test_a_catalog_schema_as_the_output(spark, model):
    model.save("spark_catalog.results")
    assert spark.table("results.models").count() == 3
    assert rxspark.load(spark, "spark_catalog.results", model.model_id).treatments == model.treatments
    with pytest.raises(rxspark.StorageError, match=r"For a folder, write \./no_catalog\.results"):
        model.save("no_catalog.results")


def test_an_older_table_in_a_catalog_gains_its_columns_and_takes_any_run_id(spark):
    store, first_columns = open_store(spark, "spark_catalog.older"), schemas.SCHEMAS["prescriptions"].rsplit(",", 3)[0]
    store.prepare([], Journal())
    old = spark.createDataFrame([("old", *[None] * 9)], first_columns)
    old.write.format("delta").partitionBy("run_id").saveAsTable("older.prescriptions")
    for visit in ("replaced", "kept"):
        store.replace("prescriptions", AWKWARD_ID, [{"visit_id": visit, "visit_date": date(2024, 1, 31)}])
    rows = store.read("prescriptions").select("run_id", "visit_id", "visit_date").collect()
    assert sorted(rows) == [(AWKWARD_ID, "kept", date(2024, 1, 31)), ("old", None, None)]


def test_other_files_are_never_written_over(spark, model, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "mine.txt").write_text("keep")
    with pytest.raises(rxspark.StorageError, match="in the way"):
        model.save(tmp_path)
