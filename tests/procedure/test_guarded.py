import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, collect, planted, settings

import rxspark
from rxspark.config import Rule
from rxspark.intake.columns import Roles
from rxspark.intake.table import Table
from rxspark.rules.states import rule_states

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

GUARDED = settings(
    model={"predictor": "pooled"},
    policy={
        "switch": "confident",
        "support": True,
        "min_gain": 0.1,
        "target": 6.5,
        "costs": {"c+a": 0.2},
        "rules": [{"when": "potassium > 5.5", "forbid": ["A"]}, {"when": "age >= 88", "forbid": ["B"]}],
    },
)


@pytest.fixture(scope="module")
def data():
    """Nobody under 45 was given B, and the outcome ripples, so that the shared model takes trees."""
    data = planted(1200).replace({"C": "C+A"})
    data = data[(data["treatment"] != "B") | ~(data["age"] < 45)].reset_index(drop=True)
    data["later"] += np.sin(12 * data["now"]) + 50 * (data.index % 97 == 0)
    data["potassium"] = np.resize(["4.1", "6", "4.4", "", "3.9", "haemolysed", "4", "5.5"], len(data))
    data.loc[0, ["marker", "later", "age"]] = 60, np.nan, 60
    return data


@pytest.fixture(scope="module")
def guarded(spark, data):
    frame = spark.createDataFrame(data)
    return rxspark.fit(frame, GUARDED).prescribe(frame)


@pytest.fixture(scope="module")
def rows(guarded, data):
    return collect(guarded.prescriptions).merge(data.drop(columns="patient_id"))


def test_forbidden_treatments_are_never_recommended_nor_silently_continued(guarded, rows):
    no_a, no_b = rows["potassium"].isin(["6", "", "haemolysed"]), ~(rows["age"] < 88)
    assert not rows["recommended_treatment"][no_a].isin(["A", "C+A"]).any()
    assert not (rows["recommended_treatment"][no_b] == "B").any()
    must_stop = np.where(rows["current"] == "B", no_b, no_a)
    assert ((rows["reason"] == "current_forbidden") == must_stop).all() and rows["needs_review"][must_stop].all()
    assert rows["recommended_treatment"][no_a & no_b].isna().all() and (no_a & no_b).any()
    forbidden = collect(guarded.predictions).query("status == 'forbidden'")
    assert len(forbidden) == 2 * no_a.sum() + no_b.sum() and not forbidden["probability"].any()


def test_switches_are_supported_worthwhile_and_right(guarded, rows):
    chosen = rows[rows["reason"] == "policy_switch"]
    assert len(chosen) > 100 and (chosen["now"] > 6.5).all()
    assert not ((rows["recommended_treatment"] == "B") & rows["switched"] & (rows["age"] < 43)).any()
    effects = pd.DataFrame({"A": -chosen["marker"], "B": chosen["marker"], "C+A": 1.0})
    old, new = (
        effects.to_numpy()[range(len(chosen)), effects.columns.get_indexer(chosen[c])]
        for c in ("current", "recommended_treatment")
    )
    assert (new < old).mean() > 0.99
    assert tuple(rows.loc[0, ["reason", "needs_review", "switched"]]) == ("far_from_training", True, False)


def test_a_pooled_model_is_stored_whole_and_ignores_row_order(spark, guarded, data, tmp_path):
    assert guarded.model.parameters.shared.prognosis_trees
    shuffled = spark.createDataFrame(data.sample(frac=1, random_state=0)).repartition(5)
    rxspark.fit(shuffled, GUARDED).save(tmp_path)
    result = rxspark.load(spark, tmp_path).prescribe(shuffled)
    assert_same(result, guarded)


def assert_explained(explanation, result):
    visit = f"visit_id = '{explanation.visit_id}'"
    stored = collect(result.predictions.where(visit)).drop(columns="visit_id")
    pd.testing.assert_frame_equal(explanation.treatments[stored.columns], stored, check_exact=True)
    prescription, threshold = (
        result.prescriptions.where(visit).first(),
        result.thresholds.where(visit).first().threshold,
    )
    assert (explanation.recommended_treatment, explanation.reason) == (
        prescription.recommended_treatment,
        prescription.reason,
    )
    np.testing.assert_equal(explanation.threshold, np.nan if threshold is None else threshold)


@pytest.mark.parametrize(
    ("which", "text"),
    [
        ("reason == 'policy_switch'", "The largest parts of the gain: "),
        (
            "potassium == '' and recommended_treatment.isna()",
            '"potassium > 5.5" cannot be checked, as a value is unknown, and forbids A, C+A',
        ),
        ("reason == 'far_from_training'", "Far outside the training visits: marker"),
    ],
)
def test_explain_reproduces_the_stored_numbers_and_names_the_guard(guarded, rows, which, text):
    explanation = guarded.explain(rows.query(which)["visit_id"].iloc[0])
    assert_explained(explanation, guarded)
    assert text in repr(explanation)
    assert "marker" in explanation.similarity.query("treatment == 'A'")["feature"].head(2).tolist()


def test_explain_shows_the_neighbours_behind_a_stored_prescription(spark, cli, project, model, result):
    out = project.parent / "out"
    model.save(out)
    result.save(out)
    visit = collect(result.thresholds).query("threshold > 0")["visit_id"].iloc[0]
    explanation = rxspark.explain(spark, out, visit, neighbors=8)
    assert_explained(explanation, result)
    means = explanation.neighbors.groupby("treatment")["outcome"].mean()
    np.testing.assert_allclose(means, explanation.treatments["predicted_outcome"])
    assert explanation.similarity["feature"][0] == "marker"

    code, text, _ = cli("explain", "-c", project, visit)
    assert code == 0 and f") = {explanation.threshold:.4g}, set by" in text
    assert "No finished run" in cli("explain", "-c", project, "7")[2]


def test_a_lost_measurement_and_a_dropped_rule_are_pointed_out(spark, guarded, data):
    frame = spark.createDataFrame(data[1:30].assign(marker=np.nan))
    with pytest.warns(rxspark.RxSparkWarning) as caught:
        result = guarded.model.prescribe(frame, GUARDED | {"policy": {"xi": 2}})
    warnings = " ".join(str(warning.message) for warning in caught)
    assert '"marker" is missing in 100%' in warnings and '"potassium > 5.5"' in warnings
    explanation = result.explain(data["visit_id"][1])
    assert "filled in from the training visits: marker" in repr(explanation)
    assert explanation.similarity.query("feature == 'marker'")["value"].isna().all()


def test_rules_read_cells_as_people_write_them(spark):
    frame = spark.createDataFrame(
        [("6", " Female", "Yes", True, 1.0), ("5", "male", "0", False, 9.0), (">7", None, "?", None, None)],
        "k string, `the sex` string, preg string, flag boolean, n double",
    )
    expected = {
        "k > 5.5": [1, 0, 2],
        "not k > 5.5": [0, 1, 2],
        "`the sex` in ('FEMALE', 'x')": [1, 0, 2],
        "`the sex` != \"x' or '1'='1\"": [1, 1, 2],
        "preg": [1, 0, 2],
        "k = 'yes'": [0, 0, 2],
        "preg != 'twins'": [1, 1, 2],
        "flag = 'yes'": [1, 0, 2],
        "n = '1' and flag = true": [1, 0, 2],
        "k > n": [1, 0, 2],
        "n is not null and n > 5": [0, 1, 0],
    }
    table, rules = Table.of(frame, "t"), [Rule(when=text, forbid="x") for text in expected]
    states = table.frame.select(rule_states(table, rules, Roles(*[None] * 7))).collect()
    assert dict(zip(expected, np.array(states)[:, 0].T.tolist(), strict=True)) == expected


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"when": "agee > 5", "forbid": "A"}, 'Did you mean "age"'),
        ({"when": "age > 5", "forbid": "Z"}, "matches no treatment"),
        ({"when": "later > 5", "forbid": "A"}, "uses the future outcome"),
        ({"when": "now > later", "forbid": "A"}, "uses the future outcome"),
        ({"when": "age >> 5", "forbid": "A"}, "policy.rules.when should read like"),
    ],
)
def test_a_bad_rule_fails_before_any_fitting(visits, rule, message, caplog):
    with caplog.at_level("INFO", "rxspark"), pytest.raises(rxspark.RxSparkError, match=message):
        rxspark.fit(visits, settings(policy={"rules": [rule]}))
    assert "Learning" not in caplog.text


def test_support_needs_a_model_fitted_with_it(model, visits):
    with pytest.raises(rxspark.ConfigError, match="Fit again"):
        model.prescribe(visits, settings(policy={"support": True}))
