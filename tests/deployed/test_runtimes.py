"""A plain install over the packages of a Databricks runtime leaves them alone, and works with them."""

import os
import sys

import pandas as pd
import pytest
from cohorts import collect, delta
from processes import BIN, installed, main_job, prescribed, start, succeed

pytestmark = pytest.mark.slow

# Of what each runtime has, these are the packages that rxspark needs, directly or not.
RUNTIMES = {
    "16.4": """cffi==1.16.0 joblib==1.4.2 matplotlib==3.8.4 numpy==1.26.4 packaging==24.1 pandas==1.5.3 pyarrow==15.0.2
        pydantic==2.8.2 Pygments==2.15.1 PyYAML==6.0.1 scikit-learn==1.4.2 scipy==1.13.1 setuptools==74.0.0
        threadpoolctl==2.2.0 typing_extensions==4.11.0""",
    "17.3": """cffi==1.17.1 Jinja2==3.1.5 markdown-it-py==2.2.0 matplotlib==3.10.0 numpy==2.1.3 pandas==2.2.3
        pyarrow==19.0.1 pydantic==2.10.6 Pygments==2.15.1 PyYAML==6.0.2 rich==13.9.4 scikit-learn==1.6.1 scipy==1.15.1
        threadpoolctl==3.5.0 typing_extensions==4.12.2""",
}
BOTH_SOLVERS = """
import pandas as pd, rxspark
visits = pd.read_csv("visits.csv", dtype=str)
quick = "model.penalty=0.1", "model.neighbors=9", "model.subsamples=2", "policy.xi=1"
ours, theirs = (
    rxspark.fit(visits, rxspark.load_config("c.yaml", [f"model.solver={name}", *quick])).weights
    for name in ("interior_point", "cvxpy")
)
print((ours["coefficient"] - theirs["coefficient"]).abs().max())
"""


def installed_over(runtime, wheel, folder, *more):
    own = installed(folder, *RUNTIMES[runtime].split(), *more)
    listing = BIN / "pip", "--python", own / "python", "freeze", "--all"
    before = set(succeed(*listing).stdout.splitlines())
    installed(folder, wheel)
    assert before - set(succeed(*listing).stdout.splitlines()) == set()

    main_job(folder)
    done = succeed(own / "python", "-c", BOTH_SOLVERS, cwd=folder)
    assert float(done.stdout) < 1e-3
    assert "Traceback" not in done.stderr
    return own


@pytest.mark.starts_spark
@pytest.mark.skipif(sys.version_info >= (3, 12), reason="pandas 1.5.3 has no wheels for this Python")
def test_16_4_with_the_main_job_on_spark_3_5(wheel, locally, tmp_path):
    own = installed_over("16.4", wheel, tmp_path, "pyspark==3.5.*", "delta-spark==3.3.*")
    done = start(own / "rxspark", "run", *main_job(tmp_path), cwd=tmp_path, PATH=f"{own}:{os.environ['PATH']}")
    if "too new for this Spark" in " ".join(done.stderr.split()):
        pytest.skip("this machine's Java is too new for Spark 3.5")
    assert done.returncode == 0, done.stderr[-3000:]
    assert '"spark": "3.5.' in delta(tmp_path / "out", "runs")["versions"][0]
    pd.testing.assert_frame_equal(prescribed(tmp_path / "out"), locally, rtol=1e-6)

    flags = *main_job(tmp_path), "--set", "engine=local"
    succeed(own / "rxspark", "prescribe", *flags, "--run-id", "local", cwd=tmp_path)
    rows = delta(tmp_path / "out", "prescriptions").query("run_id == 'local'")
    pd.testing.assert_frame_equal(collect(rows), locally, rtol=1e-6)
    assert "Visit 0007 is on" in succeed(own / "rxspark", "explain", *flags, "0007", cwd=tmp_path).stdout


@pytest.mark.release
@pytest.mark.skipif(sys.version_info >= (3, 14), reason="these versions have no wheels for this Python")
def test_17_3(wheel, tmp_path):
    installed_over("17.3", wheel, tmp_path)
