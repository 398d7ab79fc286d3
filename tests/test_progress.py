"""Long work shows how far it is where somebody watches, and nowhere else."""

import os
import pty
import subprocess
import sys

import pytest
from processes import ROOT, environment, succeed

WORK = """
import rxspark.runtime.progress as progress
progress.QUIET_SECONDS, progress.TICK_SECONDS = {quiet}, 0.002
from cohorts import planted, settings
import rxspark
model = rxspark.fit(planted(), settings(model=dict(penalty="auto")))
"""
TESTS = {"PYTHONPATH": str(ROOT / "tests")}

pytestmark = pytest.mark.slow


def on_a_terminal(program, **variables):
    ours, theirs = pty.openpty()
    variables = environment(TERM="xterm", **TESTS, **variables)
    with (
        subprocess.Popen([sys.executable, "-c", program], stderr=theirs, env=variables) as process,
        os.fdopen(ours, "rb") as screen,
    ):
        os.close(theirs)
        shown = b""
        try:
            while piece := screen.read1():
                shown += piece
        except OSError:  # how Linux says that the other end has closed
            pass
    assert process.returncode == 0, shown
    return shown.decode()


def test_a_terminal_shows_the_stage_and_its_steps():
    shown = on_a_terminal(WORK.format(quiet=0))
    assert "Tuning r and K ... " in shown and " of 15, " in shown


def test_short_work_a_pipe_and_the_variable_show_nothing():
    assert on_a_terminal(WORK.format(quiet=600)) == on_a_terminal(WORK.format(quiet=0), RXSPARK_PROGRESS="0") == ""
    done = succeed(sys.executable, "-c", WORK.format(quiet=0), **TESTS)
    assert done.stdout + done.stderr == ""


def test_a_notebook_shows_progress_and_a_figure(tmp_path):
    from jupyter_client import KernelManager

    manager, messages = KernelManager(transport="ipc", ip=str(tmp_path / "kernel")), []
    manager.start_kernel(env=environment(**TESTS))
    try:
        (client := manager.client()).start_channels()
        client.wait_for_ready(60)
        cell = WORK.format(quiet=0) + "model.prescribe(planted()).explain('0007').plot()"
        client.execute_interactive(cell, output_hook=lambda message: messages.append(message["content"]), timeout=120)
        client.stop_channels()
    finally:
        manager.shutdown_kernel(now=True)
    assert "\rTuning r and K ... " in "".join(message.get("text", "") for message in messages)
    assert any("image/png" in message.get("data", {}) for message in messages)
