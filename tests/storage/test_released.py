"""What earlier releases stored must open, and go on giving the same prescriptions."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from cohorts import collect, delta, planted

import rxspark

STORED = Path(__file__).parent.parent / "fixtures" / "format_1"


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "out")


@pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")
@pytest.mark.parametrize("name", ["paper", "pooled"])
def test_format_1(spark, stored, name):
    result = rxspark.load(spark, stored, name).prescribe(planted(30, seed=1))
    for table in ("prescriptions", "thresholds", "predictions"):
        then = collect(delta(stored, table).query(f"run_id == '{name}-visits'"))
        pd.testing.assert_frame_equal(collect(getattr(result, table))[list(then)], then, rtol=1e-9)

    if name == "pooled":
        assert "0003" in repr(rxspark.explain(spark, stored, "0003"))
        with pytest.raises(rxspark.StorageError, match=r"Set columns\.visit_date"):
            rxspark.latest_prescriptions(spark, stored)
        result.save(stored, "today")
        rows = delta(stored, "prescriptions")
        assert (rows["run_id"].value_counts().tolist(), list(rows)[-1]) == ([30] * 3, "visit_date")
