"""The package in clean environments outside the checkout."""

import os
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
