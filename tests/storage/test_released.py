"""What earlier releases stored must open, and go on giving the same prescriptions."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from cohorts import assert_same, collect, delta, planted, settings

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

FIXTURES = Path(__file__).parent.parent / "fixtures"
STORED = FIXTURES / "format_1"
# The settings under which the first release wrote the files in release_1_fits. r, K and ξ are fixed.
FITS = {
    "paper": settings(columns={"visit_id": None}),
    "pooled": settings(
        columns={"visit_id": None, "patient_id": None},
        model={"predictor": "pooled"},
        policy={"switch": "confident", "support": True, "rules": [{"when": "age >= 80", "forbid": ["B"]}]},
    ),
}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "out")


@pytest.mark.parametrize("name", FITS)
def test_a_fresh_fit_gives_the_first_release_s_ids_and_numbers(name):
    then = pd.read_csv(FIXTURES / "release_1_fits" / f"{name}.csv")
    result = rxspark.fit(planted(600), FITS[name]).prescribe(planted(600).iloc[::15])
    now = result.prescriptions.drop(columns="predicted_outcome").merge(result.thresholds).merge(result.predictions)
    pd.testing.assert_frame_equal(collect(now)[list(then)], then, rtol=1e-6)


@pytest.mark.parametrize("name", ["paper", "pooled"])
def test_format_1(spark, stored, name):
    result = rxspark.load(spark, stored, name).prescribe(planted(30, seed=1))
    for table in ("prescriptions", "thresholds", "predictions"):
        then = collect(delta(stored, table).query(f"run_id == '{name}-visits'"))
        pd.testing.assert_frame_equal(collect(getattr(result, table))[list(then)], then, rtol=1e-9)

    if name == "paper":
        assert_same(result.model.prescribe(spark.createDataFrame(planted(30, seed=1))), result)
    else:
        assert "0003" in repr(rxspark.explain(spark, stored, "0003"))
        with pytest.raises(rxspark.StorageError, match=r"Set columns\.visit_date"):
            rxspark.latest_prescriptions(spark, stored)
        result.save(stored, "today")
        rows = delta(stored, "prescriptions")
        assert (rows["run_id"].value_counts().tolist(), list(rows)[-2:]) == ([30] * 3, ["visit_date", "review_reason"])
