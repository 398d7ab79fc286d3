"""Outcomes whose median says nothing: events, counts, and amounts that are mostly zero."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_explained
from worlds import configured, heard, run, strokes, with_cells

import rxspark
from rxspark.method.rlad import refits

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

NO_CURRENT = {"current_outcome": None}
BOTH = pytest.mark.parametrize("predictor", ["rlad_knn", "pooled"])
# The pooled predictor takes several times as long to fit.
BOTH_TIERED = pytest.mark.parametrize("predictor", ["rlad_knn", pytest.param("pooled", marks=pytest.mark.lengthy)])


def predicted_for_given(result, data):
    rows = result.predictions.astype({"visit_id": int}).set_index(["visit_id", "treatment"])
    return rows["predicted_outcome"][list(zip(data["id"], data["treatment"], strict=True))].to_numpy()


@pytest.fixture(scope="module")
def plain():
    return run(strokes(600), NO_CURRENT)[0]


@pytest.mark.lengthy
@BOTH
def test_risks_follow_the_truth(predictor):
    data = strokes(4000)
    result, warned = run(data, NO_CURRENT, model={"predictor": predictor, "penalty": "auto", "neighbors": "auto"})
    assert np.corrcoef(predicted_for_given(result, data), data["risk"])[0, 1] > 0.85 and not warned
    risks = result.predictions[["predicted_outcome", "subsample_mean"]].to_numpy()
    assert risks.min() >= 0 and risks.max() <= 1


def outcomes(data, kind):
    """Outcomes of that kind, and their true means."""
    rng, size = np.random.default_rng(1), len(data)
    return {
        "count": (rng.poisson(4 * data["risk"]), 4 * data["risk"]),
        "amount": (data["after"] * rng.gamma(4, 500, size), 2000 * data["risk"]),
        "signed": (data["after"] * rng.normal(-2, 1, size), -2 * data["risk"]),
        "event": (data["after"], data["risk"]),
    }[kind]


@pytest.mark.lengthy
@BOTH
@pytest.mark.parametrize(("kind", "name"), [("event", "binary"), ("count", "count"), ("signed", "massed")])
def test_each_kind_is_predicted_on_its_own_scale(predictor, kind, name):
    data = strokes(600)
    after, truth = outcomes(data, kind)
    result = run(data.assign(after=after), NO_CURRENT, model={"predictor": predictor, "neighbors": 40})[0]
    predicted, (low, high) = predicted_for_given(result, data), result.model.parameters.outcome.bounds
    assert result.model.parameters.kind == name and result.predictions["predicted_outcome"].between(low, high).all()
    assert np.corrcoef(predicted, truth)[0, 1] > 0.6 and predicted.mean() == pytest.approx(after.mean(), rel=0.12)


@pytest.mark.lengthy
@BOTH
@pytest.mark.parametrize("kind", ["count", "amount", "signed"])
def test_the_mean_is_predicted(predictor, kind):
    data = strokes(3000)
    after, truth = outcomes(data, kind)
    result, warned = run(data.assign(after=after), NO_CURRENT, model={"predictor": predictor, "neighbors": 100})
    predicted = predicted_for_given(result, data)
    assert np.corrcoef(predicted, truth)[0, 1] > 0.8 and predicted.mean() == pytest.approx(truth.mean(), rel=0.12)
    assert result.model.parameters.kind == ("massed" if kind == "signed" else "count")
    assert warned.startswith("There is no threshold") and "\n" not in warned


@BOTH_TIERED
def test_an_outlying_count_ruins_no_prediction(predictor):
    data = strokes(3000)
    data["after"] = np.random.default_rng(1).poisson(4 * data["risk"])
    data.loc[5, "after"] = 20240301
    result, warned = run(data, NO_CURRENT, model={"predictor": predictor, "neighbors": 100})
    assert np.corrcoef(predicted_for_given(result, data), data["risk"])[0, 1] > 0.8 and "are capped" in warned


@pytest.mark.lengthy
@BOTH
def test_rare_large_costs_count_in_full(predictor):
    data, rng = strokes(4000), np.random.default_rng(2)
    new, usual = data["treatment"] == "new", (rng.random(4000) < 0.3) * rng.gamma(9, 100, 4000)
    data["after"] = np.where(new, 0.7 * usual + 60_000 * (rng.random(4000) < 0.01), usual)
    result = run(data, NO_CURRENT, model={"predictor": predictor, "neighbors": 200}, policy={"switch": "confident"})[0]
    assert predicted_for_given(result, data)[new].mean() == pytest.approx(data["after"][new].mean(), rel=0.2)
    assert (result.prescriptions["switched"] & ~new).mean() < 0.01


def test_a_count_is_compared_with_its_current_value():
    data, rng = strokes(600), np.random.default_rng(2)
    data = data.assign(before=rng.poisson(1, 600), after=rng.poisson(1, 600))
    result = run(with_cells(data, "before", [0], np.nan))[0]
    assert result.model.parameters.kind == "count" and result.prescriptions["reason"][0] == "no_current_outcome"
    assert result.thresholds["baseline"][1:].tolist() == data["before"][1:].tolist()


@pytest.mark.lengthy
def test_a_target_for_an_event_is_on_the_current_outcome():
    data = strokes(3000)
    rows = run(data, model={"neighbors": 150}, policy={"target": 50})[0].prescriptions
    assert ((rows["reason"] == "at_target") == (data["before"] <= 50)).all() and rows["switched"].mean() > 0.1


@pytest.mark.lengthy
@BOTH
def test_a_small_group_without_events_is_named_and_wins_nobody(predictor):
    data = strokes(2000)
    data.loc[:24, ["treatment", "after"]] = "rare", 0
    data["after"] *= data["id"] % 3 == 0
    result, warned = run(data, NO_CURRENT, model={"predictor": predictor}, policy={"switch": "confident"})
    assert 'fewer than 10 visits had the event under "rare"' in warned
    assert result.prescriptions.query("switched and recommended_treatment == 'rare'").empty


@BOTH_TIERED
@pytest.mark.parametrize(
    ("change", "sections"),
    [({}, {"outcome": {"kind": "continuous"}}), ({"after": 3.5}, {}), ({}, {"model": {"penalty": 1e9}})],
    ids=["median of an event", "constant", "penalty"],
)
def test_weights_that_all_vanish_warn(predictor, change, sections):
    model = {"predictor": predictor} | sections.get("model", {})
    warned = heard(rxspark.fit, strokes(600).assign(**change), configured(NO_CURRENT, **sections | {"model": model}))[1]
    # The pooled predictor takes the mean of a lumpy outcome anyway, and chooses its own penalty.
    assert ("have vanished" in warned) == (predictor == "rlad_knn" or bool(change))


def test_the_threshold_and_the_explanation_are_in_risks():
    data = strokes(3000)
    result = run(data, model={"neighbors": 150})[0]  # its current outcome is a measurement
    rows = result.thresholds
    np.testing.assert_array_equal(rows["baseline"], predicted_for_given(result, data))
    assert (rows["activated"] == (rows["expected_outcome"] <= rows["baseline"] - rows["threshold"])).all()
    assert rows["threshold"].between(0, 1).all() and rows["current_outcome"].tolist() == data["before"].tolist()
    explanation = result.explain("7")
    assert_explained(explanation, result)
    assert f"risks of after, from 0 to 1. The patient's risk is {rows['baseline'][7]:.1%}" in repr(explanation)


def test_a_patient_whose_risk_on_her_treatment_is_unknown_stays_on_it(plain):
    rows = plain.model.prescribe(strokes(20).assign(treatment="herbal")).prescriptions
    assert set(rows["reason"]) == {"current_has_no_model"} and rows["needs_review"].all() and not rows["switched"].any()


@pytest.mark.lengthy
def test_confident_switches_lower_the_true_risk():
    data = strokes(4000)
    rows = run(data, NO_CURRENT, model={"predictor": "pooled"}, policy={"switch": "confident"})[0].prescriptions
    right = (rows["recommended_treatment"] == "new") == (data["weight"] < 80)
    assert rows["switched"].mean() > 0.25 and right[rows["switched"]].mean() > 0.99


def test_settings_that_do_not_suit_the_event_are_pointed_out(plain):
    assert "policy.min_gain has a value of 1 or more" in run(strokes(600), policy={"min_gain": 2})[1]
    assert "at or above it" in run(strokes(600), outcome={"better": "higher"}, policy={"target": 50})[1]
    with pytest.raises(rxspark.ConfigError, match=r"fitted with outcome\.kind: binary"):
        plain.model.prescribe(strokes(600), configured(NO_CURRENT, outcome={"kind": "continuous"}))
    with pytest.raises(rxspark.ConfigError, match=r"fitted with outcome\.event"):
        plain.model.prescribe(strokes(600), configured(NO_CURRENT, outcome={"event": 0}))


@pytest.mark.parametrize("room", [1, 100], ids=["in passes", "in one task"])
def test_a_large_group_with_a_mass_of_outcomes_on_its_fit_is_held_whole(monkeypatch, room):
    how = strokes(2400), NO_CURRENT
    whole = run(*how, outcome={"kind": "continuous"})[0].model.weights
    monkeypatch.setattr(refits, "CHUNK_VALUES", 200)
    monkeypatch.setattr(refits.RefitSpec, "max_near_rows", 300)
    monkeypatch.setattr("rxspark.procedure.predictors.group_fits.CHUNKS_IN_TASK", room)
    result, warned = run(*how, outcome={"kind": "continuous"})
    pd.testing.assert_frame_equal(result.model.weights, whole, atol=1e-5)
    assert warned.count("hold it whole") == 1


def test_a_large_group_is_fitted_in_chunks(plain, monkeypatch):
    monkeypatch.setattr(refits, "CHUNK_VALUES", 200)
    result, warned = run(strokes(600), NO_CURRENT)
    pd.testing.assert_frame_equal(result.model.weights, plain.model.weights, atol=1e-5)
    assert not warned
