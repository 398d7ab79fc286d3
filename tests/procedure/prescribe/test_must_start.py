"""Ranking the classes that a patient does not take yet, in a simulated world where every visit starts one."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from worlds import configured, heard

import rxspark
from rxspark.method.policy.switch_rule import draw_from

CLASSES = ["dpp4", "glp1", "sglt2", "sulfonylurea"]
COLUMNS = {"current_treatment": "current", "features": ["weight", "egfr", "on_*"]}


def starts(n, seed=0):
    """GLP-1 suits the heavy and SGLT2 good kidneys. The sicker are given GLP-1, and nobody what she takes already."""
    rng = np.random.default_rng(seed)
    weight, egfr, before = rng.normal(size=(3, n))
    taken = rng.random((n, 4)) < [0.15, 0.05, 0.1, 0.35]
    taken[taken.all(axis=1), 0] = False
    true = (8 + before)[:, None] + np.column_stack(
        [-0.6 + 0 * egfr, -1 - 0.5 * weight, -0.9 - 0.5 * egfr, -0.8 + 0 * egfr]
    )
    given = draw_from(softmax(np.where(taken, -np.inf, np.outer(before, [0, 0.7, 0, -0.3])), axis=1), rng.random(n))
    names = np.array(["metformin", *CLASSES])
    current = ["+".join(names[own]) or "none" for own in np.column_stack([rng.random(n) < 0.8, taken])]
    columns = {"id": np.arange(n), "weight": weight, "egfr": egfr, "before": 8 + before, "current": current}
    columns |= {"treatment": np.take(CLASSES, given), "after": true[np.arange(n), given] + rng.normal(0, 0.5, n)}
    return pd.DataFrame(columns | {f"on_{name}": own for name, own in zip(CLASSES, taken.T, strict=True)}), taken, true


def settings(predictor="pooled", **policy):
    return configured(
        COLUMNS,
        model={"predictor": predictor, "neighbors": 30},
        policy={"must_start": True, "mode": "deterministic"} | policy,
        evaluation={"repetitions": 2},
    )


@pytest.fixture(scope="module")
def model():
    return rxspark.fit(starts(2500)[0], settings(support=True))


@pytest.mark.lengthy
@pytest.mark.parametrize("predictor", ["rlad_knn", "pooled"])
@pytest.mark.parametrize("policy", [{}, {"switch": "confident", "min_gain": 5}])
def test_everyone_gets_about_the_best_class_that_she_does_not_take(predictor, policy):
    fitted, warnings = heard(rxspark.fit, starts(2500)[0], settings(predictor, **policy))
    today, taken, true = starts(500, seed=1)
    result, later_warnings = heard(fitted.prescribe, today.drop(columns=["treatment", "after"]))
    chosen = np.arange(500), result.prescriptions["recommended_treatment"].map(CLASSES.index).to_numpy()
    assert not taken[chosen].any()
    assert result.prescriptions["switched"].all()
    open_ = np.where(taken, np.nan, true)
    assert (np.nanmean(open_, axis=1) - true[chosen]).mean() > 0.8 * (
        np.nanmean(open_, axis=1) - np.nanmin(open_, axis=1)
    ).mean()
    assert ("play no part" in warnings) == bool(policy)
    assert "no model" not in later_warnings


def test_one_visit_on_a_class_that_has_a_model(model):
    visit = starts(1)[0].assign(current="sulfonylurea", weight=1.5, on_sulfonylurea=True, on_glp1=False)
    result = model.prescribe(visit)
    assert result.predictions.set_index("treatment")["status"]["sulfonylurea"] == "already_taken"
    assert result.predictions["gain"].isna().all()
    assert "is on sulfonylurea: start glp1." in repr(result.explain(0))

    at_target = model.prescribe(visit, settings(target=20)).prescriptions.iloc[0]
    assert (at_target["recommended_treatment"], at_target["reason"]) == ("sulfonylurea", "at_target")
    assert np.isnan(at_target["predicted_outcome"])

    ruled = model.prescribe(visit, settings(rules=[{"when": "weight > 1", "forbid": "glp1"}]))
    assert ruled.prescriptions["recommended_treatment"].item() in ("dpp4", "sglt2")
    with pytest.warns(rxspark.RxSparkWarning, match="Marked 1 visit for review"):
        all_four = model.prescribe(visit.assign(current="+".join(CLASSES)))
    assert all_four.prescriptions["reason"].item() == "nothing_allowed"


@pytest.mark.lengthy
def test_the_evaluation_finds_the_true_contrasts_and_gain():
    visits, taken, true = starts(4000)
    evaluation = rxspark.evaluate(visits, settings())
    contrasts = evaluation.tables["contrasts"]
    assert len(contrasts) == 12
    for row in contrasts.itertuples():
        one, other = CLASSES.index(row.treatment), CLASSES.index(row.versus)
        either = ~taken[:, one] & ~taken[:, other]
        assert row.gain == pytest.approx((true[either, other] - true[either, one]).mean(), abs=0.1)
    gains = evaluation.tables["evaluation"].query("estimator == 'doubly_robust'").set_index("policy")
    best = true[np.arange(4000), visits["treatment"].map(CLASSES.index)] - np.where(taken, np.inf, true).min(axis=1)
    assert gains["gain_low"]["pooled/deterministic"] < best.mean() < gains["gain_high"]["pooled/deterministic"]
    assert evaluation.verdict == "better"
    assert "current" not in gains.index


@pytest.mark.lengthy
def test_the_shipped_definition_bars_a_second_try_and_takes_a_rule_on_metformin():
    visits, taken, _ = starts(1500)
    names = {"id": "visit_id", "before": "hba1c", "after": "future_outcome", "current": "current_treatment"}
    visits = visits.rename(columns=names).assign(
        patient_id=np.arange(1500), visit_date="2024-01-01", age=60, sex="f", race="x"
    )
    visits = visits.assign(**{f"tried_{name}": False for name in [*CLASSES, "thiazolidinedione"]})
    visits["tried_glp1"] = ~taken[:, 1] & (visits["treatment"] != "glp1") & (visits.index % 3 == 0)
    rules = [{"when": "egfr < -2", "forbid": "metformin"}]
    config = {"cohort": {"definition": "diabetes_classes"}, "model": settings()["model"], "policy": {"rules": rules}}
    result, warnings = heard(lambda: rxspark.fit(visits, config).prescribe(visits))
    given = result.prescriptions
    assert (given["recommended_treatment"] == "glp1").groupby(visits["tried_glp1"]).any().tolist() == [True, False]
    unsafe = (visits["egfr"] < -2) & visits["current_treatment"].str.contains("metformin")
    assert ((given["reason"] == "current_forbidden") == unsafe).all()
    assert "holds for no visit" not in warnings


def test_the_setting_is_neither_forgotten_nor_changed(model):
    assert "set policy.must_start" in heard(rxspark.fit, starts(400)[0], settings(must_start=False))[1]
    with pytest.raises(rxspark.ConfigError, match=r"fitted with policy\.must_start: true"):
        model.prescribe(starts(1)[0], settings(must_start=False))
    with pytest.raises(rxspark.ConfigError, match=r"needs columns\.current_treatment"):
        rxspark.fit(starts(1)[0], configured(policy={"must_start": True}))
