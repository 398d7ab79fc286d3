"""A run that is interrupted or killed."""

import signal
import time

import psutil
import pytest
from cohorts import delta
from processes import BIN, main_job, prescribed, running, succeed, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.release, pytest.mark.starts_spark]


def stop(job, number):
    """Signal the driver, and give the processes that outlive it."""
    family = job.children(recursive=True)
    assert family
    job.send_signal(number)
    job.wait(60)
    return [own for own in psutil.wait_procs(family, 30)[1] if own.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize(
    ("stage", "number"),
    [("Starting Spark", signal.SIGINT), ("Reading visits", signal.SIGTERM), ("Tuning r and K", signal.SIGINT)],
)
def test_an_interruption_leaves_no_jvm(tmp_path, stage, number):
    with running(BIN / "rxspark", "run", *main_job(tmp_path), log=(log := tmp_path / "job.log")) as job:
        wait_for(stage, log, job)
        time.sleep(1.5)
        assert stop(job, number) == []
        assert job.returncode == 130
    assert "Interrupted" in log.read_text().splitlines()[-1]
    assert "Traceback" not in log.read_text()


def test_a_killed_run_is_completed_by_repeating_it(tmp_path):
    command = BIN / "rxspark", "run", *main_job(tmp_path), "--run-id", "night", "--set", "spark.block_megabytes=32"
    with running(*command, log=(log := tmp_path / "job.log")) as job:
        wait_for("Writing Delta tables", log, job)
        while job.poll() is None and not list(tmp_path.glob("out/rejected/_delta_log/*.json")):
            time.sleep(0.05)
        assert stop(job, signal.SIGKILL) == []
    assert not (tmp_path / "out" / "runs").exists()
    succeed(*command)
    assert prescribed(tmp_path / "out")["visit_id"].tolist() == [f"{i:04d}" for i in range(600)]
    assert delta(tmp_path / "out", "runs")["run_id"].tolist() == ["night"]
