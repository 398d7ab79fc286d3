"""The two drivers give the same answers, warnings and errors."""

import warnings
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from cohorts import GUARDED, assert_same, collect, demanding, planted, read, settings, spoiled
from pyspark.sql import functions as F
from worlds import clinic, coded, configured, heard, judging, strokes

import rxspark
from rxspark.api import references
from rxspark.cohort.sources import fields
from rxspark.engine.cluster import bucket, uniform
from rxspark.engine.spark_table import SparkTable
from rxspark.intake.parsing import cells
from rxspark.method.rlad import refits
from rxspark.procedure.backend.hash_sampling import Draw, buckets
from rxspark.procedure.fit import joint_sample

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

AWKWARD = ['"q" \\u00e9 / \x01\x1f\x7f\t\n end', "Côte d’Or", "𝔘 表参道", "a\x00b", "x" * 100, "\u200b na ", None]


def run(visits, config):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rxspark.fit(visits, config).prescribe(visits)
    return result, [str(own.message) for own in caught if own.category is rxspark.RxSparkWarning]


@pytest.mark.parametrize("predictor", ["rlad_knn", pytest.param("pooled", marks=pytest.mark.slow)])
def test_untidy_visits_under_every_guard(spark, predictor, tmp_path):
    """Spark gets the rows shuffled. The paper's predictor is tuned, and goes through the pruned join."""
    data = spoiled(demanding()).assign(
        day=lambda d: np.resize(["31.01.2024", "3 Feb 2024", "", *["1.2.2024"] * 50, "soon"], len(d))
    )
    config = GUARDED | {"columns": GUARDED["columns"] | {"visit_date": "day", "site": "site"}}
    if predictor == "rlad_knn":
        policy = GUARDED["policy"] | {"xi": "auto", "switch": "threshold"}
        config |= {"model": {"subsamples": 5}, "policy": policy, "spark": {"block_megabytes": 0.05}}
    expected, said = run(data, config)
    result, spark_said = run(
        spark.createDataFrame(data.sample(frac=1, random_state=1).iloc[:, ::-1]).repartition(3), config
    )

    assert_same(result, expected)
    assert len(expected.rejected) > 20 and len(said) > 5
    pd.testing.assert_frame_equal(collect(result.rejected), collect(expected.rejected))
    assert (spark_said, result.counts) == (said, expected.counts)
    assert result.model.provenance == expected.model.provenance
    assert result.model.parameters.xi == expected.model.parameters.xi
    assert_same(result.model.prescribe(data), expected)
    if predictor == "pooled":
        assert result.model.parameters.shared.prognosis_trees
        result.model.save(tmp_path)
        assert_same(rxspark.load(spark, tmp_path).prescribe(data), expected)
        assert repr(result.explain("0020")).split("\n")[3:] == repr(expected.explain("0020")).split("\n")[3:]


@pytest.mark.slow
def test_a_large_group_with_events_in_two_labels(spark, monkeypatch):
    monkeypatch.setattr(refits, "CHUNK_VALUES", 1000)
    monkeypatch.setattr("rxspark.procedure.predictors.group_fits.CHUNKS_IN_TASK", 1)
    monkeypatch.setattr(joint_sample, "MAX_VISITS", 700)
    data = strokes(800).assign(after=lambda rows: rows["after"].map({0: "well", 1: "ill"}))
    config = configured({"current_treatment": "treatment"}, outcome={"event": "ill"}, policy={"switch": "confident"})
    (expected, said), (result, spark_said) = run(data, config), run(spark.createDataFrame(data), config)
    assert_same(result, expected)
    assert spark_said == said == [] and expected.counts["switched"]


def test_a_model_from_pandas_prescribes_on_spark_whatever_the_column_types(spark, model, visits, result):
    frame = spark.createDataFrame(visits)
    frame = frame.withColumns({"now": F.col("now").cast("decimal(9,2)"), "age": F.col("age").try_cast("long")})
    frame = frame.withColumn("smoker", F.when(F.col("smoker"), "Yes ").otherwise("no"))
    frame = frame.withColumns({name: F.col(name).cast("binary") for name in ("visit_id", "site", "current")})
    assert_same(model.prescribe(frame.withColumnsRenamed({"marker": "[marker]", "now": "now."})), result)


@pytest.mark.slow
def test_sparse_features_without_ids(spark):
    data, columns = coded(800, width=30), {"visit_id": None, "features": ["asthma", "code_*"]}
    config = configured(columns | {"current_treatment": "treatment"}, model={"max_sparse_features": 10})
    expected, found = (heard(rxspark.fit, visits, config)[0] for visits in (data, spark.createDataFrame(data)))
    assert "code_7" in found.parameters.encoder.kinds and found.parameters.to_state() == expected.parameters.to_state()
    assert found.provenance.input_fingerprint == expected.provenance.input_fingerprint


@pytest.mark.slow
def test_every_visit_with_sites_as_clusters(spark):
    data = clinic(1500).assign(
        patient=lambda data: data["id"] // 2, site=lambda data: (data["id"] // 7 % 25).astype(str)
    )
    config = judging(
        {"site": "site", "patient_id": "patient"}, {"max_visits": 500, "every_visit": True, "repetitions": 1}
    )
    expected, found = (heard(rxspark.evaluate, visits, config)[0] for visits in (data, spark.createDataFrame(data)))
    assert found.findings.sites.are_clusters and found.counts["evaluated"] == 1500
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-9)


def test_an_evaluation(spark):
    data = planted(400).assign(a=0.3, b="0.3")
    chances = {"A": "a", "B": "b", "C": 0.4}
    config = settings(
        evaluation={"repetitions": 2, "max_visits": 250, "every_visit": True, "propensities": chances},
        policy={"xi": "auto"},
    )
    expected, found = (rxspark.evaluate(visits, config) for visits in (data, spark.createDataFrame(data)))
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-9)
    assert found.findings.notes == expected.findings.notes


@pytest.mark.slow
def test_a_stored_model_s_evaluation(spark, stored, visits):
    """With its own training visits among them, and with dates, losses and a negative control."""
    later = planted(500, seed=1).assign(
        visit_id=lambda d: "n" + d["visit_id"], patient_id=lambda d: "n" + d["patient_id"]
    )
    data = pd.concat([visits, later], ignore_index=True).assign(day=pd.date_range("2020-01-01", periods=800))
    data = data.assign(later=data["later"].mask((data.index > 740) | ((data.index > 300) & (data.index % 9 == 0))))
    config = settings(columns={"visit_date": "day"}, evaluation={"negative_controls": "odd"})
    model, data = rxspark.load(spark, stored), data.assign(odd=data.index % 2 == 1)
    expected, found = (model.evaluate(own, config) for own in (data, spark.createDataFrame(data)))
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-9)
    assert found.findings.attrition == expected.findings.attrition
    assert (found.counts["seen_in_training"], found.counts["lost"], found.verdict) == (300, 49, "better")


def test_references_that_are_too_large_stay_on_spark(spark, stored, visits, monkeypatch):
    monkeypatch.setattr(references, "MAX_BYTES", 10_000)
    with pytest.raises(rxspark.InputError, match=r"300 past visits .* too much .* spark\.createDataFrame"):
        rxspark.load(spark, stored).prescribe(visits)


def test_draws_and_buckets(spark):
    rng = np.random.default_rng(0)
    ids = pd.DataFrame({"visit_id": ["".join(rng.choice(list("a7é表𝔘"), size)) for size in range(80)]})
    draw = Draw("held out", 2**63 - 1, "visit_id")
    found = spark.createDataFrame(ids).select(uniform(draw), bucket(7, "visit_id")).collect()
    assert [tuple(row) for row in found] == list(zip(draw.uniform(ids), buckets(ids, 7), strict=True))


@pytest.mark.parametrize("dated", [False, True])
def test_derived_ids_and_the_fingerprint(spark, dated):
    rng, data = np.random.default_rng(0), planted(280)
    sizes = rng.normal(size=280) * 10.0 ** rng.integers(-12, 16, 280)
    sizes[:9] = 0.0, -0.0, 1e-3, 1e7, 9999999.999, 1e-4, np.inf, np.nan, 1e200
    if int(spark._jvm.Runtime.version().feature()) < 19:
        sizes[9:15] = 2e23, 2.0**-44, 2.0**53, 8.807349988650173e17, 2.3349647080888218e17, 1.658e22
    data.loc[20:29, ["age", "later"]] = 6993, -99
    data = data.assign(marker=sizes, site=np.resize(np.array([*AWKWARD, "UNK"], object), 280), day="2024-01-31")
    data = data.assign(dose=rng.random(280).astype(np.float32), age=data["age"].astype(np.float32) / 7)
    data = pd.concat([data, data.head(9).assign(later=1.0), data.head(5).assign(treatment=None)], ignore_index=True)
    columns = {"visit_id": None, "features": ["age", "marker", "smoker", "site", "dose"], "categorical": ["dose"]}
    columns |= {"visit_date": "day"} if dated else {"patient_id": None}
    expected, found = (read(visits, columns=columns) for visits in (data, spark.createDataFrame(data)))
    assert sorted(row.visit_id for row in found.frame.collect()) == sorted(expected.frame["visit_id"])
    assert found.census == expected.census  # its fingerprint ties each id to its row's outcome


def test_typed_cells_read_as_spark_writes_them(spark):
    """The record tables' expressions, which use Spark's own casts, against the cleaning of a batch."""
    columns = {
        "double": [1.5, 7.0, -0.0, 1e-4, 12345678.9, 1e19, float("inf"), float("nan")],
        "float": [0.1, 5.1, 1e-5, 3.0],
        "decimal(20,2)": [Decimal("1.50"), Decimal("123456789012345678.00"), Decimal("0.07")],
        "long": [2**63 - 1, -5],
        "boolean": [True, False],
        "date": [date(2024, 1, 31)],
        "timestamp_ntz": [datetime(2024, 1, 31, 10), datetime(2024, 1, 31, 0, 0, 0, 120000)],
        "string": [*AWKWARD[:5], " 1e3\xa0", "−.5", "1d", "1_0", "١", "N/A"],
    }
    rows = [[own[row] if row < len(own) else None for own in columns.values()] for row in range(11)]
    table = SparkTable.from_frame(
        spark.createDataFrame(rows, ", ".join(f"c{i} {own}" for i, own in enumerate(columns))), "t"
    )
    texts = [fields.text_of(table, name) for name in table.names]
    found = table.frame.select(*texts, fields.written_number(texts[-1], ".")).collect()
    for place, (kind, values) in enumerate(columns.items()):
        expected = [cells.text(np.float32(value) if kind == "float" else value) for value in values]
        assert [row[place] for row in found[: len(values)]] == expected
    np.testing.assert_equal([row[-1] for row in found], [*[np.nan] * 5, 1000, -0.5, *[np.nan] * 3, None])
    assert [cells.number(text) for text in expected[:-1]] == [*[np.inf] * 5, 1000, -0.5, *[np.inf] * 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.withColumn("age", F.current_date()), 'Column "age" .* has the type date'),
        (lambda d: d.withColumn("treatment", F.array("treatment")), "has the type array"),
        (lambda d: d.limit(0), "has no rows"),
        (lambda d: d.union(d.limit(2)), "2 duplicate visit ids"),
        (lambda d: d.withColumn("later", F.lit(None)), "nothing to learn from"),
        (lambda d: d.select("*", "age"), '2 columns called "age"'),
    ],
)
def test_bad_input_is_named(spark, visits, change, message):
    with pytest.raises(rxspark.InputError, match=message):
        rxspark.fit(change(spark.createDataFrame(visits)), settings())


def test_a_changed_file_is_not_served_from_the_cache(spark, model, tmp_path):
    path, results = tmp_path / "visits.parquet", []
    for now in (5.0, 11.0):
        planted(3).assign(now=now).to_parquet(path)
        results.append(model.prescribe(spark.read.parquet(str(path))))
    assert [result.thresholds.first().current_outcome for result in results] == [5, 11]
