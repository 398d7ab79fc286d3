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


def test_the_readme_after_a_plain_install(wheel, tmp_path):
    """Without pyspark and Java, and with the newest pandas."""
    own, readme = installed(tmp_path, wheel), (ROOT / "README.md").read_text("utf-8")

    def run(program, *arguments):
        return succeed(own / program, *arguments, cwd=tmp_path, PATH=str(own), JAVA_HOME="").stdout

    install, *commands = (
        line.partition("#")[0].split() for line in re.search(r"```sh\n(.*?)\n```", readme, re.S)[1].split("\n")
    )
    quick = "--set", "evaluation.repetitions=1", "--set", "evaluation.baselines=false", "--set", "model.subsamples=5"
    assert install == ["pip", "install", "."]
    assert "Visit synthetic-v00000007 is on" in [run(*command, *quick) for command in commands][-1]
    assert "<html" in (tmp_path / "synthetic" / "out" / "report.html").read_text("utf-8")
    assert "No visit needs" in run("rxspark", "prescribe", "-c", "synthetic/rxspark.yaml", "--only-new")
    assert "Wrote rxspark.yaml" in run("rxspark", "init", "synthetic/visits.csv")
    assert "hba1c" in run("rxspark", "definition", "diabetes")

    more = """
import importlib.util
assert not importlib.util.find_spec("pyspark")
help(rxspark)
model.export("model.json")
rxspark.load_model("model.json").prescribe(visits.drop_duplicates("patient_id")).save("out")
assert len(rxspark.latest_prescriptions(None, "out")) == visits["patient_id"].nunique()
"""
    printed = run("python", "-c", re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1] + more)
    assert "Visit synthetic-v00000007 is on" in printed and "prescribe(self" in printed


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
def test_saving_on_spark_starts_a_session_of_its_own(tmp_path):
    program = """
from cohorts import assert_same, planted, settings
import rxspark
model = rxspark.fit(planted(), settings(engine="spark"))
model.save("out")
assert_same(rxspark.load(None, "out").prescribe(planted()), model.prescribe(planted()))
"""
    succeed(sys.executable, "-c", program, cwd=tmp_path, PYTHONPATH=str(ROOT / "tests"))
    assert len(delta(tmp_path / "out", "reference_visits")) == 300
