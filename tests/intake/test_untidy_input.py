import numpy as np
import pytest
from cohorts import COLUMNS, assert_same, collect, planted, settings
from pyspark.sql import functions as F

import rxspark
from rxspark.config import as_config
from rxspark.intake.table import Table
from rxspark.procedure.visits import read_visits
from rxspark.runtime.journal import Journal

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")


def read(frame, **columns):
    return read_visits(Table.of(frame, "visits"), as_config(settings(columns=columns)), Journal())


@pytest.fixture(scope="module")
def untidy(spark):
    data = planted().astype(str)
    for row, column, value in [
        (0, "visit_id", " "),
        (1, "patient_id", "NA"),
        (2, "current", ""),
        (3, "marker", ">14"),
        (4, "later", "pending"),
        (5, "now", "1e999"),
        (6, "later", "."),
        (7, "treatment", "NULL"),
        (8, "now", ""),
        (9, "treatment", " a "),
        (9, "current", "b"),
    ]:
        data.loc[row, column] = value
    data.loc[10:14, ["treatment", "current"]] = "rare'; --"
    data.loc[10:11, "now"] = ["3", "12"]
    data.loc[6, ["site", "marker"]] = "Atlantis", "1000"
    frame = spark.createDataFrame(data)
    with pytest.warns(rxspark.RxSparkWarning) as caught:
        result = rxspark.fit(frame, settings()).prescribe(frame)
    return result, collect(result.prescriptions).set_index("visit_id"), " ".join(str(w.message) for w in caught)


def test_every_visit_is_prescribed_for_or_rejected(untidy):
    result, prescriptions, warnings = untidy
    assert {row.visit_id: row.reason for row in result.rejected.collect()} == {
        None: "missing_visit_id",
        "0001": "missing_patient_id",
        "0002": "missing_current_treatment",
        "0003": "not_a_number: marker",
        "0004": "not_a_number: later",
        "0005": "not_a_number: now",
    }
    assert list(prescriptions.index) == [f"{i:04d}" for i in range(6, 300)]
    assert "Rejected 6 rows" in warnings
    assert not any(value in warnings for value in (">14", "pending", "Atlantis"))


def test_visits_without_an_outcome_or_a_treatment_teach_nothing(untidy):
    result, _, warnings = untidy
    assert sum(group.visits for group in result.model.parameters.groups) == 300 - 6 - 2 - 5
    assert result.model.parameters.encoder.numbers[2].scale < 2  # the marker of 1000 took no part
    assert result.counts["new_levels"] == {"site": 1}
    assert "1 visit with an outcome but no treatment" in warnings


def test_a_missing_current_outcome_keeps_the_current_treatment(untidy):
    assert tuple(untidy[1].loc["0008", ["switched", "reason"]]) == (False, "no_current_outcome")
    assert untidy[0].thresholds.where("visit_id = '0008'").first().threshold is None


def test_spellings_of_a_treatment_are_one_treatment(untidy):
    assert untidy[0].model.treatments == ["A", "B", "C"]
    assert untidy[1].loc["0009", "current_treatment"] == "B"


def test_a_small_group_is_named_never_recommended_and_may_be_kept(untidy):
    result, prescriptions, warnings = untidy
    assert 'never recommended: "rare\'; --"' in warnings
    on_it = prescriptions[prescriptions["recommended_treatment"] == "rare'; --"]
    assert "0010" in on_it.index and "0011" not in on_it.index
    assert not on_it["switched"].any() and on_it["predicted_outcome"].isna().all()
    np.testing.assert_allclose(collect(result.predictions).groupby("visit_id")["probability"].sum(), 1)


def test_column_types_and_odd_names_change_nothing(visits, result):
    odd = {"marker": "lab.marker [`%`]", "now": "now, today"}
    frame = visits.withColumns({"later": F.col("later").cast("decimal(9,2)"), "age": F.col("age").try_cast("long")})
    frame = frame.withColumn("smoker", F.when(F.col("smoker"), "Yes ").otherwise("no")).withColumnsRenamed(odd)
    columns = {"current_outcome": odd["now"], "features": ["AGE", "lab.*", "smoker", "site"]}
    assert_same(rxspark.fit(frame, settings(columns=columns)).prescribe(frame), result)


def test_only_a_treatment_an_outcome_and_one_category_are_needed(spark):
    data = planted().assign(treatment=lambda d: d["treatment"].map({"A": 0.0, "B": 1.0, "C": 2.0}))
    config = settings() | {"columns": {"future_outcome": "later", "features": "site"}}
    frame = spark.createDataFrame(data)
    with pytest.warns(rxspark.RxSparkWarning, match="no threshold"):
        result = rxspark.fit(frame, config).prescribe(frame)
    assert collect(result.prescriptions)["visit_id"].nunique() == 300
    assert result.model.treatments == ["0", "1", "2"]
    assert result.thresholds.where("activated and threshold is null").count() == 300


def test_derived_ids_ignore_row_order_and_the_future(spark, visits):
    def ids(frame):
        return sorted(row.visit_id for row in read(frame, visit_id=None).frame.collect())

    twice = visits.union(visits.limit(5))
    assert ids(twice) == ids(twice.repartition(5).withColumn("later", F.lit(1.0)))
    assert len(set(ids(twice))) == 305


def test_numbers_can_be_declared_categorical_and_mixed_text_numeric(visits):
    frame = visits.withColumn("marker", F.when(F.col("marker") > 0, "high").otherwise(F.col("marker").cast("string")))
    found = read(frame, categorical=["age"], numeric=["marker"])
    assert (found.kinds["age"], found.kinds["marker"]) == ("categorical", "numeric")
    assert found.census.rejected == {"not_a_number: marker": (planted()["marker"] > 0).sum()}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.withColumnRenamed("now", "now_pct"), r'no column "now" \(columns.current_outcome\). Did you mean'),
        (lambda d: d.withColumn("later", F.col("site")), "An outcome must be a number"),
        (lambda d: d.withColumn("age", F.current_date()), 'Column "age" .* has the type date'),
        (lambda d: d.withColumn("treatment", F.array("treatment")), "has the type array"),
        (
            lambda d: d.withColumn("marker", F.concat("marker", F.lit(" mg"))),
            "columns.numeric .* or columns.categorical",
        ),
        (lambda d: d.withColumn("marker", F.when(d.smoker, "2,250.0").otherwise("1 100")), "could be a measurement"),
        (lambda d: d.limit(0), "has no rows"),
        (lambda d: d.union(d.limit(2)), "2 duplicate visit ids"),
        (lambda d: d.where("treatment = 'A'"), "a single treatment"),
        (lambda d: d.limit(30), "Two treatments need 20 visits"),
        (lambda d: d.withColumn("later", F.lit(None)), "nothing to learn from"),
        (lambda d: d.withColumn("current", F.lit("")), "No row .* is usable: 300 for missing_current_treatment"),
        (lambda d: d.select("*", "age"), '2 columns called "age"'),
        (lambda d: d.toPandas(), "must be a Spark DataFrame"),
    ],
)
def test_bad_input_is_named(visits, change, message):
    with pytest.raises(rxspark.InputError, match=message):
        rxspark.fit(change(visits), settings())


@pytest.mark.parametrize("feature", ["later", "LATER", "l*", "treatment", "patient_id"])
def test_a_leaking_feature_is_refused(visits, feature):
    with pytest.raises(rxspark.ConfigError, match="Take it out of the features"):
        rxspark.fit(visits, settings(columns={"features": [*COLUMNS["features"], feature]}))


def test_the_future_outcome_cannot_be_the_current_one(visits):
    with pytest.raises(rxspark.ConfigError, match="its own column"):
        rxspark.fit(visits, settings(columns={"current_outcome": "later"}))
