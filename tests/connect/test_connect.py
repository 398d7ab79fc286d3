"""As on Databricks' serverless compute: Spark Connect, ANSI mode, no cache, and a catalog.

A process cannot hold both kinds of session, so `make test-slow` runs this apart from the other tests.
"""

import json
import runpy
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from cohorts import collect, planted, settings
from processes import BIN, QUICK_JVM, ROOT, delta_jars, free_port, main_job, running, wait_for
from pyspark.sql import SparkSession

import rxspark
from rxspark.cli import main
from rxspark.runtime.session import DELTA_CONF

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")]


def refuse(*_):
    raise RuntimeError("[NOT_SUPPORTED_WITH_SERVERLESS] PERSIST TABLE is not supported on serverless compute.")


@pytest.fixture(scope="module")
def spark(java, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("connect"), free_port()
    conf = DELTA_CONF | {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.driver.extraClassPath": delta_jars(folder) / "*",
        "spark.driver.extraJavaOptions": QUICK_JVM,
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.sql.ansi.enabled": "true",
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": 2,
        "spark.databricks.delta.snapshotPartitions": 1,
    }
    command = BIN / "spark-submit", "--master", "local[2]", *(f"--conf={key}={value}" for key, value in conf.items())
    server = "--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"
    with running(*command, *server, log=(log := folder / "server.log"), PYSPARK_PYTHON=sys.executable) as process:
        wait_for("Spark Connect server started", log, process)
        with (
            ExitStack() as stack,
            pytest.MonkeyPatch.context() as patch,
        ):
            session = SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
            stack.callback(session.stop)
            # Open-source Spark has no switch for this restriction.
            for name in ("persist", "cache", "checkpoint", "localCheckpoint"):
                patch.setattr(type(session.range(1)), name, refuse)
            yield session


def test_the_commands_give_the_local_prescriptions_in_a_catalog(spark, locally, tmp_path, capsys):
    config = *main_job(tmp_path), "--set", "output=spark_catalog.rx"
    main(["run", *config, "--run-id", "first"])
    assert collect(spark.table("rx.prescriptions")).equals(locally)
    main(["prescribe", *config, "--only-new", "--run-id", "second"])
    main(["explain", *config, "0007"])
    main(["remove", *config, "second"])
    main(["runs", *config, "--json"])
    assert [run["run_id"] for run in json.loads(capsys.readouterr().out.splitlines()[-1])] == ["first"]
    assert [table.name for table in spark.catalog.listTables("rx") if "scratch" in table.name] == []


def test_the_api_with_scratch_files_and_with_none(spark, tmp_path):
    visits = spark.createDataFrame(planted())
    with pytest.warns(rxspark.RxSparkWarning, match="cannot cache"):
        model = rxspark.fit(visits, settings())
    stored = model.prescribe(visits, settings(spark={"scratch": tmp_path, "block_megabytes": 0.025})).predictions
    assert collect(model.prescribe(visits).predictions).equals(collect(stored))
    assert len(list(tmp_path.iterdir())) == 2  # the visits and the decisions, and nothing in between


def notebook(name, spark, **widgets):
    """Run a notebook with stand-ins for what Databricks adds to Python. Gives its variables."""
    path = ROOT / "notebooks" / f"{name}.py"
    assert path.read_text().startswith("# Databricks notebook source\n")
    dbutils = SimpleNamespace(
        widgets=SimpleNamespace(text=lambda key, value, _: widgets.setdefault(key, value), get=widgets.get)
    )
    widgets["schema"] = f"spark_catalog.{name}"

    def display(table):
        assert len(table.collect() if hasattr(table, "collect") else table)

    return runpy.run_path(str(path), {"spark": spark, "dbutils": dbutils, "display": display, "displayHTML": len})


def test_the_quick_start(spark):
    assert notebook("quick_start", spark, visits="600")["result"].counts["prescribed"] == 600
    assert spark.table("quick_start.prescriptions").count() == 600


@pytest.mark.release
def test_the_papers_tables(spark):
    tables = notebook("paper_tables", spark, visits="500", repetitions="1")["evaluation"].tables
    assert "rlad_knn/deterministic" in set(tables["evaluation"]["policy"])


@pytest.mark.release
def test_the_omop_cohort(spark):
    made = notebook("omop_cohort", spark, patients="60")
    assert made["latest"].count() == made["cohort"].counts["up_to_date"] > 40
