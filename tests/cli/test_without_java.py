"""The program in a process that can neither import Spark nor find Java."""

import re
import signal
import subprocess
import sys
import time

import pytest
from cohorts import delta, planted
from engines import LOCAL
from processes import environment, start, succeed

from rxspark.storage.history import unfinished_ids
from rxspark.storage.inputs import in_process

NO_SPARK = "import sys; sys.modules['pyspark'] = sys.modules['py4j'] = sys.modules['delta'] = None\n"
PROGRAM = NO_SPARK + "from rxspark.cli import main; main()"
NO_JAVA = {"PATH": "", "JAVA_HOME": ""}


@pytest.mark.lengthy
def test_every_command_but_cohort(project):
    quick = "--set evaluation.repetitions=1 --set evaluation.baselines=false"
    commands = f"""init visits.csv; check -c c.yaml; fit -c c.yaml; prescribe -c c.yaml --only-new; run -c c.yaml;
        evaluate -c c.yaml {quick}; explain -c c.yaml 0007; runs -c c.yaml; models -c c.yaml; definition diabetes;
        remove -c c.yaml --older-than 0; simulate --visits 50; simulate --omop 5 -o omop --format csv;
        demo --visits 400 --set model.penalty=0.1 {quick}; cohort -c omop/rxspark.yaml"""
    program = NO_SPARK + "from rxspark.cli import main\nfor line in sys.argv[1].split(';'): main(line.split())"
    done = start(sys.executable, "-c", program, commands, cwd=project.parent, **NO_JAVA)
    assert done.returncode == 4 and "Starting Spark" not in done.stderr
    assert re.search(r'`cohort` does not run on the local engine.*pip install "\.\[spark\]"', done.stderr)
    assert all(part in done.stdout for part in ("are usable", "Visit 0007 is on", "Removed 3 runs"))
    assert (project.parent / "rxspark-demo" / "out" / "report.html").exists()


@pytest.mark.slow
def test_the_local_engine_imports_no_spark_where_it_is_installed(project):
    program = "import sys; from rxspark.cli import main; main(); assert 'pyspark' not in sys.modules"
    succeed(sys.executable, "-c", program, "run", "-c", project, "--set", "engine=local", **NO_JAVA)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("input=s3://bucket/visits", "s3://bucket/visits is not on this machine"),
        ("input=main.rx.visits", "must be in a catalog"),
        ("output=abfss://a@b/rx", "is not on this machine"),
        ("output=main.rx", "write ./main.rx"),
        ("seed=0", "visits.csv is too large for this machine's memory"),
    ],
)
def test_what_takes_spark_says_so_before_any_work(project, capsys, monkeypatch, setting, cause):
    monkeypatch.setattr(in_process, "memory_bytes", lambda: 100_000)
    assert LOCAL.run("run", "-c", project, "--set", setting) == 4
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and "Set engine: spark" in line and not (project.parent / "out").exists()


@pytest.mark.slow
def test_two_programs_at_once_lose_and_double_nothing(project):
    command = [sys.executable, "-c", PROGRAM, "run", "-c", project, "--run-id"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "env": environment()}
    codes = [own.wait() for own in [subprocess.Popen([*command, name], **quiet) for name in ("a", "b", "b")]]
    assert codes[0] == 0 and sorted(codes[1:]) in ([0, 0], [0, 5])
    assert delta(project.parent / "out", "prescriptions")["run_id"].value_counts().to_dict() == {"a": 300, "b": 300}


@pytest.mark.slow
def test_a_program_that_is_killed_while_it_writes(project):
    planted(6000).to_csv(project.parent / "visits.csv", index=False)
    out, arguments = project.parent / "out", ["run", "-c", project, "--run-id", "night"]
    with subprocess.Popen([sys.executable, "-c", PROGRAM, *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(out.glob("*/_delta_log/*.json")):
            time.sleep(0.001)
        process.kill()
    assert process.returncode == -signal.SIGKILL and unfinished_ids(LOCAL.store(out)) == ["night"]
    assert LOCAL.run(*arguments) == 0
    assert delta(out, "prescriptions")["visit_id"].is_unique and len(delta(out, "predictions")) == 18_000


@pytest.mark.validation
def test_reading_never_aborts_the_process_at_its_exit(project, stored):
    arguments = "explain", "-c", project, "--set", f"output={stored}", "0007"
    assert {start(sys.executable, "-c", PROGRAM, *arguments).returncode for _ in range(60)} == {0}
