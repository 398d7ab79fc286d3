"""spark-submit against a standalone master and two workers, whose Python has no packages at all."""

import sys
import tarfile
import time
from contextlib import ExitStack

import pytest
from processes import (
    BIN,
    QUICK_JVM,
    ROOT,
    free_port,
    main_job,
    prescribed,
    running,
    start,
    succeed,
    wait_for,
)

from rxspark.runtime.java import SHIPPED_WITH_SPARK, delta_package

pytestmark = [pytest.mark.slow, pytest.mark.release, pytest.mark.starts_spark]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The start of a spark-submit command, the environment for it, and the workers."""
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    succeed(sys.executable, "-m", "venv", "--without-pip", folder / "bare")
    succeed("make", "pack", f"PACK={folder / 'env'}", f"BIN={BIN}", "READY=", cwd=ROOT)
    master, daemon = f"spark://127.0.0.1:{port}", {"SPARK_DAEMON_JAVA_OPTS": QUICK_JVM, "SPARK_DAEMON_MEMORY": "512m"}
    with ExitStack() as stack:

        def serve(name, kind, ready, *flags):
            command = BIN / "spark-class", f"org.apache.spark.deploy.{kind}", "--host", "127.0.0.1", "--webui-port", 0
            process = stack.enter_context(running(*command, *flags, log=folder / f"{name}.log", **daemon))
            wait_for(ready, folder / f"{name}.log", process)
            return process

        daemon["SPARK_DAEMON_JAVA_OPTS"] += " -Dspark.master.rest.enabled=false"
        serve("master", "master.Master", "ALIVE", "--port", port)
        workers = [
            serve(name, "worker.Worker", "Successfully registered", "-c", 1, "-m", "2g", "-d", folder / name, master)
            for name in ("one", "two")
        ]
        conf = {
            "spark.executorEnv.PYTHONPATH": "rxspark-env",
            "spark.executor.extraJavaOptions": QUICK_JVM,
            "spark.driver.extraJavaOptions": QUICK_JVM,
            "spark.driver.host": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": 4,
            "spark.databricks.delta.snapshotPartitions": 1,
        }
        delta = "--packages", delta_package(), "--exclude-packages", ",".join(SHIPPED_WITH_SPARK)
        submit = [
            BIN / "spark-submit",
            "--master",
            master,
            *delta,
            *(f"--conf={k}={v}" for k, v in conf.items()),
        ]
        pythons = {"PYSPARK_DRIVER_PYTHON": sys.executable, "PYSPARK_PYTHON": str(folder / "bare" / "bin" / "python")}
        yield submit, pythons, workers, folder


def test_the_same_prescriptions_even_if_an_executor_is_killed(cluster, locally, tmp_path):
    submit, pythons, workers, folder = cluster
    command = *submit, "--archives", f"{folder / 'env.tar'}#rxspark-env", ROOT / "jobs" / "run.py", *main_job(tmp_path)
    with running(*command, log=(log := tmp_path / "job.log"), **pythons) as job:
        wait_for("Predicting and deciding ...", log, job)
        time.sleep(2)
        (executor,) = (child for child in workers[0].children() if child.name() == "java")
        executor.kill()
        assert job.wait(600) == 0, log.read_text()[-3000:]
    assert "Lost executor" in log.read_text()
    assert prescribed(tmp_path / "out").equals(locally)


@pytest.mark.parametrize("fault", ["missing", "mismatched"])
def test_a_fault_in_the_executors_packages_is_reported_at_once(cluster, tmp_path, fault):
    submit, pythons, _, folder = cluster
    message = 'cannot import "rxspark", "numpy"'
    if fault == "mismatched":
        (tmp_path / "rxspark").mkdir()
        (tmp_path / "rxspark" / "__init__.py").write_text("__version__ = '0.0.1'")
        with tarfile.open(tmp_path / "old.tar", "w") as archive:
            archive.add(tmp_path / "rxspark", "rxspark")
        path = f"--conf=spark.executorEnv.PYTHONPATH=old:{folder / 'env'}"
        submit, message = [*submit, "--archives", f"{tmp_path / 'old.tar'}#old", path], "executors have rxspark 0.0.1"
    done = start(*submit, ROOT / "jobs" / "main.py", "run", *main_job(tmp_path), cwd=folder, **pythons)
    assert (done.returncode, message in done.stdout, "Reading visits" in done.stdout) == (4, True, False), done.stdout
