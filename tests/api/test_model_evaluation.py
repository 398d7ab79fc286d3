"""Judging a fitted model, as it is, on other visits."""

import numpy as np
import pandas as pd
import pytest
from worlds import clinic, failed, heard, judging, row, strokes, without_outcome

import rxspark

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")]


def suits_the_light(data):
    return (data["weight"] - 80) / 4


@pytest.fixture(scope="module")
def data():
    return clinic(3000, effect=suits_the_light, pull=0.5)


@pytest.fixture(scope="module")
def model(data):
    return rxspark.fit(data[:1000], judging())


@pytest.fixture(scope="module")
def on_new(model, data):
    return model.evaluate(data[1000:])


def test_the_gain_is_that_of_the_prescriptions(model, data, on_new):
    new = data[1000:]
    recommended = model.prescribe(new).prescriptions["recommended_treatment"]
    truth = (new["effect"] * ((new["treatment"] == "new") * 1 - (recommended == "new"))).mean()
    found = on_new.findings.estimate
    assert found.gain_low < truth < found.gain_high and on_new.verdict == "better"
    assert row(on_new, "measures", "visits_changed")["value"] == (recommended != new["treatment"]).mean()
    assert model.model_id in on_new.html and on_new.counts["seen_in_training"] == 0


def test_a_model_that_no_longer_holds_is_found_out(model):
    elsewhere = model.evaluate(clinic(2000, seed=1, effect=lambda data: -suits_the_light(data)))
    assert elsewhere.verdict == "not_shown_better" and "That is worse" in repr(elsewhere)
    # Its ids, 0 and up, are those of the training visits.
    assert elsewhere.counts["evaluated"] == 2000 and "have the id of a training visit" in elsewhere.html


@pytest.mark.parametrize("change", ["none", "new ids", "corrected features"])
def test_the_training_visits_are_left_out_and_counted(model, data, on_new, change):
    old = data[:1000].assign(
        **{"new ids": {"id": lambda d: d["id"] + 10_000}, "corrected features": {"age": 50}}.get(change, {})
    )
    evaluation = model.evaluate(pd.concat([old, data[1000:]]))
    assert evaluation.counts["seen_in_training"] == 1000 and "1,000 belong to the model" in evaluation.html
    pd.testing.assert_frame_equal(evaluation.tables["evaluation"], on_new.tables["evaluation"])


def test_visits_that_only_look_alike_are_kept():
    data, config = strokes(3000), judging({"features": ["asthma"]})
    assert rxspark.fit(data[:1500], config).evaluate(data[1500:]).counts["evaluated"] == 1500


def test_the_training_period_s_losses_do_not_swell_the_new_ones(data):
    data = without_outcome(data.assign(day=pd.date_range("2015-01-01", periods=len(data))), 0.2)
    evaluation = rxspark.fit(data[:2000], judging({"visit_date": "day"})).evaluate(data)
    assert evaluation.counts["lost"] == pytest.approx(data["after"][2000:].isna().sum(), abs=10)
    assert evaluation.counts["seen_in_training"] == data["after"][:2000].count()


@pytest.mark.parametrize("dated", [True, False])
def test_new_losses_are_not_taken_for_old_ones(dated):
    old, new = without_outcome(clinic(4000), 0.05), clinic(1500, seed=1, effect=lambda data: 0.0)
    new = without_outcome(new.assign(id=new["id"] + 4000), 0.7 * (new["treatment"] == "new") * (new["noise"] > 0))
    old, new = (own.assign(day=pd.date_range("2015-01-01", "2016-01-01", len(own)).date) for own in (old, new))
    evaluation = rxspark.fit(old, judging({"visit_date": "day"} if dated else None)).evaluate(pd.concat([old, new]))
    assert failed(evaluation) == {"loss": "new"} and "Pass only the new visits" in evaluation.html


def test_treatments_may_come_and_go(model, data):
    new = data[1000:].assign(treatment=lambda d: np.where(d["id"] % 3 == 0, "newest", d["treatment"]))
    assert "does not know these treatments: newest" in model.evaluate(new).html
    evaluation = model.evaluate(new[new["treatment"] != "new"])
    assert failed(evaluation) == {"overlap": "new"} and "no visit that can be judged had it" in repr(evaluation)


def test_a_changed_unit_is_named(model, data):
    evaluation, said = heard(model.evaluate, data[1000:].assign(weight=lambda d: d["weight"] * 2.2))
    assert "Check its unit" in said and "Check its unit" in evaluation.html


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:1000], "but for the 1,000 that the model was trained on"),
        (lambda data: data.drop(columns="after"), 'no column "after"'),
        (lambda data: data[1000:].assign(after=np.nan), "nothing to judge the model by"),
    ],
)
def test_a_table_with_nothing_to_judge_is_refused(model, data, spoil, message):
    with pytest.raises(rxspark.InputError, match=message):
        model.evaluate(spoil(data))
