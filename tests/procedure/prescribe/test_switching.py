"""Simulated worlds in which the current treatment shows how ill a patient is."""

import numpy as np
import pandas as pd
import pytest
from worlds import configured, heard, run

import rxspark
from rxspark.procedure.fit import joint_sample

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

STEPS = np.array(["none", "ace", "ace+ccb", "ace+ccb+thiazide"])
COLUMNS = {"patient_id": "patient", "current_treatment": "current", "features": ["age"]}
CONFIDENT = {"switch": "confident"}


def ladder(effect=0.0, patients=800, seed=0):
    """A high reading adds a drug, and none is ever stopped."""
    rng = np.random.default_rng(seed)
    illness, age, step = rng.normal(135, 10, patients), rng.integers(40, 80, patients), np.zeros(patients, int)
    reading, rounds = illness + rng.normal(0, 8, patients), []
    for _ in range(5):
        given = np.minimum(3, step + (rng.random(patients) < np.where(reading > 140, 0.5, 0.08)))
        after = illness - effect * given + rng.normal(0, 8, patients)
        known = {"patient": range(patients), "age": age, "before": reading, "current": STEPS[step]}
        rounds.append(pd.DataFrame(known | {"treatment": STEPS[given], "after": after}))
        step, reading = given, after
    return pd.concat(rounds, ignore_index=True).rename_axis("id").reset_index()


def steps_taken(result):
    rows, places = result.prescriptions, pd.Index(STEPS)
    return places.get_indexer(rows["recommended_treatment"]) - places.get_indexer(rows["current_treatment"])


@pytest.fixture(scope="module")
def helped():
    return run(ladder(effect=5), COLUMNS, model={"predictor": "pooled"}, policy=CONFIDENT | {"support": True})[0]


@pytest.mark.lengthy
@pytest.mark.parametrize("predictor", ["pooled", "rlad_knn"])
@pytest.mark.parametrize("support", [False, True])
def test_useless_drugs_are_neither_started_nor_stopped(predictor, support):
    result, warned = run(ladder(), COLUMNS, model={"predictor": predictor}, policy=CONFIDENT | {"support": support})
    assert set(steps_taken(result)) <= {0, 1} and steps_taken(result).mean() < 0.03
    assert not warned and result.counts["unbacked_switches"] == 0
    down = result.predictions.merge(result.prescriptions, on="visit_id").query(
        "treatment == 'none' != current_treatment"
    )
    assert set(down["status"]) == {"unsupported"}


def test_useful_drugs_are_started_by_the_steps_that_the_data_show(helped):
    assert set(steps_taken(helped)) == {0, 1} and steps_taken(helped).mean() > 0.6
    chosen = helped.predictions.query("probability > 0 and gain != 0")
    assert (chosen["gain"] >= chosen["required_gain"]).all()


def test_explain_counts_the_patients_who_made_the_move(helped):
    data = ladder(effect=5)
    visit = helped.prescriptions.query("switched and current_treatment == 'ace'")["visit_id"].iloc[0]
    explanation, on_ace = helped.explain(visit), data.query("current == 'ace'")
    moves = explanation.moves.set_index("treatment")
    assert moves["all_visits"].to_dict() == on_ace["treatment"].value_counts().reindex(STEPS, fill_value=0).to_dict()
    assert moves["similar_visits"].sum() == moves["similar_visits"][["ace", "ace+ccb"]].sum() == 100
    assert f"past visits on ace, {moves['similar_visits']['ace+ccb']} moved to ace+ccb" in repr(explanation)
    assert "favours ace+ccb, by" in repr(explanation)


@pytest.mark.lengthy
def test_a_large_table_is_thinned_without_losing_its_movers(helped, monkeypatch):
    monkeypatch.setattr(joint_sample, "MAX_VISITS", 2500)
    result = run(ladder(effect=5), COLUMNS, model={"predictor": "pooled"}, policy=CONFIDENT)[0]
    thinned, whole = (np.diagonal(own.model.parameters.effects.level_error, 1) for own in (result, helped))
    assert (thinned != whole).all() and (thinned < 1.3 * whole).all() and steps_taken(result).mean() > 0.6


def test_the_paper_s_settings_report_the_switches_without_evidence():
    result, warned = run(ladder(), COLUMNS, model={"neighbors": 60})
    unbacked, steps = result.prescriptions["unbacked_switch"].to_numpy(), steps_taken(result)
    assert unbacked[(steps < 0) | (steps > 1)].all() and not unbacked[steps == 0].any()
    assert result.counts["unbacked_switches"] == unbacked.sum()
    assert f"No evidence backs {unbacked.sum() / (steps != 0).sum():.0%} of the switches" in warned


@pytest.mark.lengthy
def test_a_model_fitted_for_the_threshold_makes_no_unseen_move_when_confident():
    model = rxspark.fit(ladder(), configured(COLUMNS))
    result, warned = heard(model.prescribe, ladder(), configured(COLUMNS, policy=CONFIDENT))
    assert set(steps_taken(result)) <= {0, 1} and "was fitted without switch: confident" in warned


@pytest.mark.lengthy
def test_a_drug_that_few_stopped_is_not_taken_away():
    rng = np.random.default_rng(0)
    illness = rng.normal(0, 1.5, 4000)
    current = illness + rng.normal(size=4000) > 1
    given = current & (rng.random(4000) > 0.03)
    before, after = (illness - 0.5 * own + rng.normal(size=4000) for own in (current, given))
    names = {"current": STEPS[current * 1], "treatment": STEPS[given * 1], "age": rng.integers(40, 80, 4000)}
    data = pd.DataFrame(names | {"id": range(4000), "patient": range(4000), "before": before, "after": after})
    assert not run(data, COLUMNS, model={"predictor": "pooled"}, policy=CONFIDENT)[0].counts["switched"]


@pytest.mark.lengthy
def test_a_forbidden_treatment_is_replaced_though_nobody_made_the_move():
    policy = CONFIDENT | {"support": True, "rules": [{"when": "age > 70", "forbid": ["ccb"]}]}
    rows = run(ladder(), COLUMNS, policy=policy)[0].prescriptions.query("reason == 'current_forbidden'")
    assert rows["recommended_treatment"].isin(["none", "ace"]).mean() > 0.9 and rows["needs_review"].all()


@pytest.mark.lengthy
def test_records_without_any_move_are_pointed_out():
    data = ladder().assign(current=lambda rows: rows["treatment"])
    result, warned = run(data, COLUMNS, model={"predictor": "pooled"}, policy=CONFIDENT)
    assert "No training visit changed treatment" in warned and not result.counts["switched"]
