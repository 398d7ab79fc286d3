"""What both stores must do with a run's tables. test_faults.py has the rest of their contract."""

import json
import shutil
from datetime import date

import pandas as pd
import pytest
from cohorts import assert_explained, assert_same, collect, delta, versions
from deltalake import DeltaTable, write_deltalake
from engines import LOCAL, Engine, spark_is_slow

import rxspark
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.history import unfinished_ids
from rxspark.storage.runs import Run

AWKWARD_ID = "it's 2024/01\\02 100% ü' OR '1'='1"


@pytest.fixture
def copy(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "out")


@pytest.fixture(scope="module")
def stored_by_spark(spark, model, result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark") / "out [1] 5%"
    model.save(folder)
    result.save(folder, "first")
    return folder


@pytest.fixture
def written(engine, request, tmp_path):
    """A copy of an output that the engine wrote."""
    return shutil.copytree(request.getfixturevalue("stored_by_spark" if engine.spark else "stored"), tmp_path / "out")


def test_a_reloaded_model_prescribes_identically(engine, stored, model, visits, result):
    loaded = engine.load(stored)
    assert loaded.model_id == model.model_id
    assert_same(loaded.prescribe(visits), result)


def test_the_local_store_opens_and_adds_to_what_spark_wrote(spark, stored_by_spark, model, visits, result, tmp_path):
    folder = shutil.copytree(stored_by_spark, tmp_path / stored_by_spark.name)
    assert_same(LOCAL.load(folder).prescribe(visits), result)
    assert_explained(LOCAL.explain(folder, "0007"), result)
    LOCAL.save(model.prescribe(visits.head(4)), folder, AWKWARD_ID)
    store = Engine("spark", spark).store(folder)
    assert store.backend.count_by(store.read("prescriptions"), "run_id") == {"first": 300, AWKWARD_ID: 4}
    store.replace("prescriptions", AWKWARD_ID, [{"visit_id": "by Spark"}])
    assert LOCAL.store(folder).rows("prescriptions", AWKWARD_ID)["visit_id"].tolist() == ["by Spark"]


def test_both_stores_write_the_same_tables(stored, stored_by_spark, tmp_path):
    ours, theirs = (shutil.copytree(own, tmp_path / str(n)) for n, own in enumerate((stored, stored_by_spark)))
    assert sorted(versions(ours)) == sorted(versions(theirs))
    for name in versions(ours):
        one, other = (DeltaTable(folder / name) for folder in (ours, theirs))
        assert (one.schema(), one.protocol()) == (other.schema(), other.protocol())
        assert one.metadata().configuration == other.metadata().configuration
        assert one.metadata().partition_columns == other.metadata().partition_columns
        vary = ["started_at", "finished_at", "versions", "timings"] * (name == "runs")
        rows = [delta(folder, name).drop(columns=vary) for folder in (ours, theirs)]
        order = [key for key in ("run_id", "visit_id", "treatment", "position", "part") if key in rows[0]]
        pd.testing.assert_frame_equal(*(own.sort_values(order, ignore_index=True) for own in rows), check_exact=True)


def test_the_deltalake_package_reads_every_table(written, result):
    for path in written.iterdir():
        assert list(delta(written, path.name)) == list(schemas.columns(path.name))
        assert DeltaTable(str(path)).protocol().min_reader_version == 1
    pd.testing.assert_frame_equal(collect(delta(written, "prescriptions")), collect(result.prescriptions))
    run = delta(written, "runs").set_index("run_id").loc["first"]
    assert (run["format_version"], json.loads(run["counts"])["prescribed"]) == (2, 300)
    assert set(delta(written, "weights")["feature"]) >= {"now", "age", "marker", "smoker", "site=Süd"}


def test_a_finished_run_is_left_alone(engine, copy, model, visits):
    before = versions(copy)
    engine.save(model.prescribe(visits.head(4)), copy, "first")
    engine.save(model, copy)
    assert versions(copy) == before


@spark_is_slow
def test_an_overwrite_that_fails_midway_does_not_count_and_can_be_completed(engine, copy, model, visits, result):
    few, table = model.prescribe(visits.head(4)), copy / "prescriptions"
    Run(engine.store(copy), "prescribe", Journal(), AWKWARD_ID).commit(
        {"prescriptions": result.prescriptions}, model.model_id, result.provenance()
    )
    aside = table.rename(copy.parent / "aside")
    write_deltalake(table, result.thresholds)  # a table of another shape, so that the write fails
    with pytest.raises(rxspark.StorageError, match="Cannot write"):
        engine.save(few, copy, AWKWARD_ID, overwrite=True)
    assert AWKWARD_ID not in set(delta(copy, "runs")["run_id"])

    shutil.rmtree(table)
    aside.rename(table)
    if engine.spark:
        engine.spark._jvm.org.apache.spark.sql.delta.DeltaLog.clearCache()
    assert unfinished_ids(LOCAL.store(copy)) == [AWKWARD_ID]
    engine.save(few, copy, AWKWARD_ID)
    assert sorted(delta(copy, "runs")["run_id"]) == sorted([model.model_id, "first", AWKWARD_ID])
    for name in ("thresholds", "prescriptions"):
        assert delta(copy, name)["run_id"].value_counts().to_dict() == {"first": 300, AWKWARD_ID: 4}


@spark_is_slow
@pytest.mark.parametrize(
    ("table", "rows", "message"),
    [
        ("weights", "feature = 'age' and treatment = 'A'", "is damaged"),
        ("reference_visits", "visit_id = '0001'", "is damaged"),
        ("reference_visits", "true", "is damaged"),
        ("models", "treatment = 'C'", "is damaged"),
        ("runs", "command = 'fit'", "no finished model"),
    ],
)
def test_an_incomplete_model_is_refused(engine, copy, table, rows, message):
    DeltaTable(str(copy / table)).delete(rows)
    with pytest.raises(rxspark.StorageError, match=message):
        engine.load(copy)


def test_a_newer_format_is_refused(engine, copy):
    DeltaTable(str(copy / "runs")).update({"format_version": "99"})
    with pytest.raises(rxspark.StorageError, match="Upgrade rxspark"):
        engine.load(copy)


def test_an_older_table_gains_its_columns(engine, tmp_path):
    first = {"run_id": ["earlier"], "treatment": "A", "versus": "B", "gain": 1.0, "gain_low": 0.0, "gain_high": 2.0}
    write_deltalake(tmp_path / "contrasts", pd.DataFrame(first), partition_by="run_id")
    store = engine.store(tmp_path)
    assert [row["confounding_to_erase"] for row in store.records(store.read("contrasts"))] == [None]
    store.replace("contrasts", "now", [{"confounding_to_erase": 0.5}])
    rows = delta(tmp_path, "contrasts").set_index("run_id").fillna(-1)
    assert rows["confounding_to_erase"].to_dict() == {"earlier": -1, "now": 0.5} and rows["gain"]["earlier"] == 1


def test_other_files_are_never_written_over(engine, model, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "mine.txt").write_text("keep")
    with pytest.raises(rxspark.StorageError, match="in the way"):
        engine.save(model, tmp_path)


def test_a_catalog_schema_as_the_output(spark, model):
    model.save("spark_catalog.results")
    assert spark.table("results.models").count() == 3
    assert rxspark.load(spark, "spark_catalog.results", model.model_id).treatments == model.treatments
    with pytest.raises(rxspark.StorageError, match=r"For a folder, write \./no_catalog\.results"):
        model.save("no_catalog.results")


def test_an_older_table_in_a_catalog_gains_its_columns_and_takes_any_run_id(spark):
    store = Engine("spark", spark).store("spark_catalog.older")
    store.prepare([], Journal())
    old = spark.createDataFrame([("old", *[None] * 9)], schemas.SCHEMAS["prescriptions"].rsplit(",", 3)[0])
    old.write.format("delta").partitionBy("run_id").saveAsTable("older.prescriptions")
    for visit in ("replaced", "kept"):
        store.replace("prescriptions", AWKWARD_ID, [{"visit_id": visit, "visit_date": date(2024, 1, 31)}])
    rows = spark.table("older.prescriptions").select("run_id", "visit_id", "visit_date").collect()
    assert sorted(rows) == [(AWKWARD_ID, "kept", date(2024, 1, 31)), ("old", None, None)]
