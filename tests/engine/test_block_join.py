import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from references import brute_force

from rxspark.config import ModelSettings
from rxspark.engine import on_spark
from rxspark.engine.cluster import unpacked
from rxspark.engine.on_spark import OnSpark
from rxspark.intake.outcomes import Continuous
from rxspark.method.knn.shortlists import Metric
from rxspark.method.rlad import refits
from rxspark.method.rlad.regression import fit_rlad
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.backend.search import ROW_BYTES, Search
from rxspark.procedure.predictors import group_fits
from rxspark.procedure.predictors.group_fits import fit_groups
from rxspark.procedure.predictors.learners import default_learner
from rxspark.runtime.journal import Journal

WIDTH = 4
SIZES = {0: 150, 1: 70, 2: 9, 3: 7}


@pytest.mark.parametrize(
    ("block_rows", "k", "grid"),
    [(10_000, 5, False), (40, 5, True), (12, 5, False), (12, 45, True), (20, 200, True), (30, 1, True)],
    ids=[
        "all groups in a task",
        "a task a group",
        "pruned",
        "ties and K above the block size",
        "K above the group size",
        "few visits",
    ],
)
def test_predictions_equal_brute_force(spark, block_rows, k, grid):
    rng = np.random.default_rng(k)

    def rows(prefix, count):
        points = rng.integers(0, 3, (count, WIDTH)) * 1.0 if grid else rng.normal(size=(count, WIDTH))
        ids, patients = [f"{prefix}{i}" for i in range(count)], rng.integers(0, 25, count).astype(str)
        return pd.DataFrame({"visit_id": ids, "patient_id": patients, "features": points.tolist()})

    queries, known = rows("q", 60), rows("r", sum(SIZES.values()))
    known = known.assign(group=np.repeat(list(SIZES), list(SIZES.values())), outcome=rng.normal(size=len(known)))
    metrics = {group: Metric(rng.normal(size=WIDTH) * [9, 1, 1, 0], k, size) for group, size in SIZES.items()}
    references = spark.createDataFrame(known).withColumn("group", F.col("group").cast("int"))
    block_bytes = block_rows * (ROW_BYTES + 8 * WIDTH) * 1.0
    # The count only shapes the blocks: a low one keeps long neighbour lists from making a block per query.
    count = 60 if k < 10 else 6
    found = (
        OnSpark()
        .with_neighbor_means(
            spark.createDataFrame(queries),
            references,
            Search(count, WIDTH, len(SIZES), list(metrics.values()), block_bytes),
            lambda rows, means: pd.DataFrame({"visit_id": rows["visit_id"], "means": list(means)}),
            "visit_id string, means array<double>",
        )
        .collect()
    )
    found = [((row.visit_id, group), mean) for row in found for group, mean in enumerate(row.means)]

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
    assert dict(found) == pytest.approx(expected, abs=1e-12)


def test_the_answers_of_many_chunks_are_fetched_a_few_at_a_time(spark, monkeypatch):
    fetched = []
    monkeypatch.setattr(on_spark, "unpacked", lambda results: fetched.append(unpacked(results)) or fetched[-1])
    rows = spark.range(200).selectExpr("string(id) AS visit_id")
    sizes = OnSpark().in_chunks(rows, 5, len, 2)(lambda size: size)
    assert next(sizes) + sum(sizes) == 200 and list(map(len, fetched)) == [2, 2, 1]


@pytest.mark.parametrize("room", [1, 4], ids=["in passes", "in one task"])
def test_a_group_in_chunks_on_the_cluster_equals_the_fit_in_memory(spark, monkeypatch, room):
    monkeypatch.setattr(group_fits, "CHUNKS_IN_TASK", room)
    if room == 1:
        monkeypatch.setattr(refits, "CHUNK_VALUES", 1500)
    else:  # the task would not see that change
        monkeypatch.setattr(group_fits, "chunk_count", lambda visits, _: 1 + visits // 400)
    monkeypatch.setattr(group_fits, "FETCHED_BYTES", 40_000)  # three of the four chunks at a time
    rng, sizes = np.random.default_rng(0), [1400, 100]
    X = rng.normal(size=(sum(sizes), WIDTH))
    y, group = X @ [1, -2, 0, 0.5] + rng.standard_t(3, len(X)), np.repeat([0, 1], sizes)
    rows = pd.DataFrame({"group": group, "visit_id": map(str, range(len(X))), "outcome": y, "features": X.tolist()})
    rows["patient_id"] = rows["visit_id"]
    plans = [refits.RefitSpec(range(-2, 5), size, WIDTH, r, 0.9, 0) for size, r in zip(sizes, (0.01, 0.1), strict=True)]
    learner = default_learner(ModelSettings(), Continuous(), Continuous.link)
    how = plans, learner, lambda own: own["visit_id"].str.endswith("7").to_numpy(), Journal()
    fits = fit_groups(OnSpark(), spark.createDataFrame(rows), *how)
    for fit, in_memory in zip(fits, fit_groups(InMemory(), rows, *how), strict=True):
        np.testing.assert_array_equal(fit.spread.root, in_memory.spread.root)
    for own, fit, penalty in zip((group == 0, group == 1), fits, (0.01, 0.1), strict=True):
        kept = own & (np.arange(len(X)) % 10 != 7)
        np.testing.assert_allclose(fit.fit.coef, fit_rlad(X[own], y[own], penalty).coef, atol=1e-6)
        np.testing.assert_allclose(fit.without_held_out.coef, fit_rlad(X[kept], y[kept], penalty).coef, atol=1e-6)
        assert fit.noise == pytest.approx((y - fit.fit.predict(X))[own].std(ddof=1))
