import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from references import brute_force

from rxspark.engine.block_join import ROW_BYTES, Metric, predict_outcomes

WIDTH = 4
SIZES = {0: 150, 1: 70, 2: 9, 3: 7}


@pytest.mark.parametrize(
    ("block_rows", "k", "grid"),
    [(10_000, 5, False), (30, 5, False), (30, 45, True), (40, 200, True)],
    ids=["one block", "several blocks", "ties and K above the block size", "K above the group size"],
)
def test_predictions_equal_brute_force(spark, block_rows, k, grid):
    rng = np.random.default_rng(k)

    def rows(prefix, count):
        points = rng.integers(0, 3, (count, WIDTH)) * 1.0 if grid else rng.normal(size=(count, WIDTH))
        ids, patients = [f"{prefix}{i}" for i in range(count)], rng.integers(0, 25, count).astype(str)
        return pd.DataFrame({"visit_id": ids, "patient_id": patients, "features": points.tolist()})

    queries, known = rows("q", 60), rows("r", sum(SIZES.values()))
    known = known.assign(group=np.repeat(list(SIZES), list(SIZES.values())), outcome=rng.normal(size=len(known)))
    metrics = {group: Metric(rng.normal(size=WIDTH) * [1, 1, 1, 0], k, size) for group, size in SIZES.items()}
    references = spark.createDataFrame(known).withColumn("group", F.col("group").cast("int"))
    block_bytes = block_rows * (ROW_BYTES + 8 * WIDTH) * 1.0
    # The count only shapes the blocks: a low one keeps long neighbour lists from making a block per query.
    count = min(60, 60 * 5 // k + 1)
    found = predict_outcomes(spark.createDataFrame(queries), count, references, metrics, block_bytes).collect()

    expected = {}
    for group, own in references.orderBy(F.xxhash64("visit_id")).toPandas().groupby("group"):
        patients = queries["patient_id"].to_numpy(), own["patient_id"].to_numpy()
        nearest = brute_force(
            np.stack(queries["features"]), np.stack(own["features"]), metrics[group].coef, k, patients
        )
        expected |= {
            (v, group): own["outcome"].iloc[r].mean() for v, r in zip(queries["visit_id"], nearest, strict=True)
        }
    assert len(found) == len(expected)
    assert {(row.visit_id, row.group): row.predicted for row in found} == pytest.approx(expected, abs=1e-12)
