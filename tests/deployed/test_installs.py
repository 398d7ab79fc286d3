"""The package in clean environments outside the checkout."""

import os
import re
import sys

import pandas as pd
import pytest
from cohorts import delta
from processes import BIN, QUICK_JVM, ROOT, main_job, prescribed, succeed

pytestmark = pytest.mark.slow


def installed(folder, *requirements):
    succeed(sys.executable, "-m", "venv", "--without-pip", folder / "env")
    succeed(
        BIN / "pip", "--python", folder / "env" / "bin" / "python", "install", "--quiet", "--no-compile", *requirements
    )
    return folder / "env" / "bin"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    succeed(BIN / "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    (path,) = folder.glob("rxspark-*-py3-none-any.whl")
    return path


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs(wheel, tmp_path, source):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    # The wheel takes the newest versions that it allows, as it would for a user.
    pinned = ["--constraint", ROOT / "constraints.txt", f"rxspark[spark] @ git+file://localhost{ROOT}"]
    own = installed(tmp_path, *(pinned if source == "git" else [f"{wheel}[spark]"]))
    smaller = ["--visits", 500, "--set", "evaluation.repetitions=1", "--set", "model.penalty=0.1"]
    quick = f"spark.conf.spark.driver.extraJavaOptions={QUICK_JVM}"
    succeed(own / "rxspark", "demo", *smaller, "--set", quick, cwd=tmp_path, PATH=f"{own}:{os.environ['PATH']}")
    assert len(delta(tmp_path / "rxspark-demo" / "out", "prescriptions")) == 500
    assert "simulated" in (tmp_path / "rxspark-demo" / "out" / "report.html").read_text("utf-8")
    assert "hba1c" in succeed(own / "rxspark", "definition", "diabetes", cwd=tmp_path).stdout


def test_pandas_alone(wheel, tmp_path):
    """Without pyspark and Java, and with the newest pandas."""
    own = installed(tmp_path, wheel)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    more = """
import importlib.util
assert not importlib.util.find_spec("pyspark")
help(rxspark)
print(rxspark.evaluate(visits[:600], config | {"evaluation": {"repetitions": 1}}).verdict)
"""
    printed = succeed(own / "python", "-c", example + more, cwd=tmp_path, PATH=str(own), JAVA_HOME="").stdout
    assert "Visit synthetic-v00000007 is on" in printed and "prescribe(self" in printed
    assert printed.splitlines()[-1] in ("better", "not_shown_better", "cannot_be_judged")


def test_saving_and_loading_start_a_session_of_their_own(tmp_path):
    program = """
from cohorts import assert_same, planted, settings
import rxspark
model = rxspark.fit(planted(), settings())
model.save("out")
assert_same(rxspark.load(None, "out").prescribe(planted()), model.prescribe(planted()))
"""
    succeed(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=str(ROOT / "tests"))
    assert len(delta(tmp_path / "out", "reference_visits")) == 300


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="pandas 1.5.3 has no wheels for this Python")
def test_the_main_job_on_spark_3_5(wheel, locally, tmp_path):
    own = installed(
        tmp_path,
        wheel,
        "pyspark==3.5.*",
        "delta-spark==3.3.*",
        "pandas==1.5.3",
        "numpy==1.26.*",
        "pyarrow==14.*",
        "numba==0.61.*",
    )
    succeed(own / "rxspark", "run", *main_job(tmp_path), cwd=tmp_path, PATH=f"{own}:{os.environ['PATH']}")
    assert '"spark": "3.5.' in delta(tmp_path / "out", "runs")["versions"][0]
    pd.testing.assert_frame_equal(prescribed(tmp_path / "out"), locally, rtol=1e-6)
