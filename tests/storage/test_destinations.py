"""Whether a name means a catalog or a folder, and places that cannot hold tables."""

import pickle
from pathlib import Path

import pytest
import yaml
from cohorts import settings

import rxspark
from rxspark.api.backends import open_store
from rxspark.config import as_config
from rxspark.config.locations import Undecided, is_catalog_name, resolve, to_read
from rxspark.engine import destinations
from rxspark.runtime.journal import SilentJournal


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("main.rx", "main.rx"),
        ("`my-catalog`.rx", "`my-catalog`.rx"),
        ("`my-catalog.rx`", "`my-catalog`.`rx`"),
        ("`my catalog.rx`", "`my catalog`.`rx`"),
        ("`my catalog`.rx-prod", "`my catalog`.`rx-prod`"),
        ("spark_catalog.2024_rx", "`spark_catalog`.`2024_rx`"),
    ],
)
def test_names_that_need_no_session(given, name):
    assert resolve(given) == resolve(name) == name and is_catalog_name(name)


@pytest.mark.parametrize("given", ["./my-catalog.rx", "out", "2024-visits.csv", "my-trial.dta", "a-b/c.d", "a-b;c.d"])
def test_plain_paths(given, tmp_path):
    assert resolve(given) == to_read(given) == str(tmp_path / given) and not isinstance(resolve(given), Undecided)


def test_a_table_may_end_like_a_stata_file_unless_it_looks_mistyped(tmp_path):
    (tmp_path / "visits.dta").touch()
    assert to_read("vists.dta") == str(tmp_path / "vists.dta")
    assert [to_read(name) for name in ("main.dta", "visits.sav")] == ["main.dta", "visits.sav"]


def test_a_loaded_configuration_keeps_both_readings(tmp_path):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "c.yaml").write_text(
        "{columns: {features: a}, input: 2024_study.visits, output: main.rx-prod}"
    )
    config = pickle.loads(pickle.dumps(rxspark.load_config("conf/c.yaml")))
    assert yaml.safe_load(yaml.safe_dump(config.model_dump()))["output"] == str(tmp_path / "conf" / "main.rx-prod")
    assert config.required("output").name == config.scratch.name == "`main`.`rx-prod`"
    assert to_read(config.required("input")) == "`2024_study`.`visits`"


@pytest.mark.parametrize("given", ["my-catalog.rx", "main.rx-prod", "2024_study.rx", "study.2024"])
def test_a_name_is_the_catalog_s_only_if_there_is_one_and_no_such_folder(spark, tmp_path, given):
    (store := open_store(spark, given)).prepare([], journal := SilentJournal())
    assert store.output == str(tmp_path / given)
    assert f"write ./{given}" in journal.warnings[0]

    catalog, schema = given.split(".")
    own = spark.newSession()
    own.conf.set(f"spark.sql.catalog.{catalog}", "org.apache.spark.sql.execution.datasources.v2.jdbc.JDBCTableCatalog")
    own.conf.set(f"spark.sql.catalog.{catalog}.url", f"jdbc:derby:memory:{catalog};create=true")
    assert open_store(own, given).location("runs") == f"`{catalog}`.`{schema}`.runs"

    (tmp_path / given).mkdir()
    (store := open_store(own, given)).prepare([], journal := SilentJournal())
    assert (store.output, journal.warnings) == (str(tmp_path / given), [])


def test_a_mistyped_file_is_not_sought_in_the_catalog(tmp_path):
    (tmp_path / "2024-visits.csv").touch()
    for name in ("2024-visits.cvs", "omop-5.4"):
        assert to_read(name) == str(tmp_path / name)


@pytest.mark.parametrize("given", ["penalty_0.5", Path("./my-catalog.rx")])
def test_a_numbered_folder_or_a_path_gets_no_warning(spark, given):
    open_store(spark, given).prepare([], journal := SilentJournal())
    assert journal.warnings == []


def test_a_year_can_name_a_schema():
    assert to_read("main.2024.visits") == "`main`.`2024`.`visits`"


def test_half_a_name_in_backticks_gets_a_warning():
    destinations.check_writable(resolve("`rx-prod`"), journal := SilentJournal())
    assert "two or three parts" in journal.warnings[0]


@pytest.mark.slow
def test_a_model_and_an_input_in_a_schema_that_needs_backticks(spark, cli, project, model, visits, tmp_path):
    model.save("spark_catalog.2024_rx")
    assert rxspark.load(spark, "`spark_catalog.2024_rx`").model_id == model.model_id
    assert (
        spark.sql("SHOW TBLPROPERTIES 2024_rx.reference_visits ('delta.dataSkippingNumIndexedCols')").first()[1] == "0"
    )
    spark.createDataFrame(visits).write.saveAsTable("2024_rx.visits")
    assert "are usable" in cli("check", "-c", project, "--set", "input=2024_rx.visits")[1]
    assert destinations.settled(spark, "2024_rx.cohort", table=True) == "`2024_rx`.`cohort`"
    assert not list(tmp_path.glob("*2024_rx*"))


def test_an_output_in_the_databricks_workspace_is_refused_before_any_work(cli, project, tmp_path, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "17.3")
    monkeypatch.setattr(destinations, "WORKSPACE", tmp_path)
    code, _, err = cli("run", "-c", project)
    assert (code, "in the Databricks workspace" in err, "Reading visits" in err) == (5, True, False)
    assert cli("check", "-c", project)[0] == 5 and not (tmp_path / "out").exists()
    destinations.check_writable(as_config(settings(output="/Volumes/main/rx/out")).scratch, SilentJournal())
