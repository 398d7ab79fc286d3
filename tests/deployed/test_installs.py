"""The package in clean environments outside the checkout."""

import os
import re
import sys
from pathlib import Path

import pandas as pd
import pytest
from cohorts import delta
from processes import ROOT, installed, main_job, prescribed, succeed

pytestmark = pytest.mark.slow
DEFINITION = "from rxspark.config.definition import shipped_text; print(shipped_text('diabetes'))"


def path_without_java(folder):
    """A folder of links to all the system's other programs."""
    folder.mkdir()
    for name, program in {own.name: own for place in ("/bin", "/usr/bin") for own in Path(place).iterdir()}.items():
        if name != "java":
            (folder / name).symlink_to(program)
    return folder


@pytest.mark.starts_spark
@pytest.mark.release
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_the_main_job_from_a_git_url_on_a_machine_without_java(locally, tmp_path):
    own = installed(tmp_path, "-c", ROOT / "constraints.txt", f"rxspark[spark,java] @ git+file://localhost{ROOT}")
    path, cache = f"{own}:{path_without_java(tmp_path / 'tools')}", tmp_path / "a cache"
    succeed(
        own / "rxspark", "run", *main_job(tmp_path), cwd=tmp_path, PATH=path, JAVA_HOME="", XDG_CACHE_HOME=str(cache)
    )
    assert list(cache.glob("rxspark/java/*/bin/java"))
    pd.testing.assert_frame_equal(prescribed(tmp_path / "out"), locally, rtol=1e-6)


@pytest.mark.starts_spark
@pytest.mark.release
def test_the_main_job_from_a_wheel(wheel, locally, tmp_path):
    own = installed(tmp_path, "-c", ROOT / "constraints.txt", f"{wheel}[spark]")
    succeed(own / "rxspark", "run", *main_job(tmp_path), cwd=tmp_path, PATH=f"{own}:{os.environ['PATH']}")
    pd.testing.assert_frame_equal(prescribed(tmp_path / "out"), locally, rtol=1e-6)


def test_pandas_alone(wheel, tmp_path):
    """Without pyspark and Java, and with the newest pandas."""
    own = installed(tmp_path, wheel)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    more = """
import importlib.util
assert not importlib.util.find_spec("pyspark")
help(rxspark)
evaluation = rxspark.evaluate(visits[:600], config | {"evaluation": {"repetitions": 1, "baselines": False}})
assert "<html" in evaluation.html
print(evaluation.verdict)
"""
    printed = succeed(own / "python", "-c", example + more, cwd=tmp_path, PATH=str(own), JAVA_HOME="").stdout
    assert "Visit synthetic-v00000007 is on" in printed and "prescribe(self" in printed
    assert printed.splitlines()[-1] in ("better", "not_shown_better", "cannot_be_judged")
    assert "hba1c" in succeed(own / "python", "-c", DEFINITION, cwd=tmp_path).stdout


def test_a_fit_from_a_zip_as_py_files_ships_it(wheel, tmp_path):
    program = """
import rxspark
assert ".zip" in rxspark.__file__
rxspark.RLADRegressor().fit([[0], [1], [2]], [0, 1, 2])
print(rxspark.WeightedKNNRegressor(1).fit([[0], [1]], [3, 4]).predict([[1]]))
"""
    (archive := tmp_path / "rxspark.zip").symlink_to(wheel)
    cache = str(tmp_path / "cache")
    done = succeed(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=str(archive), XDG_CACHE_HOME=cache)
    assert done.stdout == "[4.]\n"


@pytest.mark.starts_spark
@pytest.mark.release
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
