import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, collect, planted, settings
from scipy.stats import kstest

import rxspark
from rxspark.config import PENALTIES
from rxspark.procedure.backend.hash_sampling import Draw

TUNED = settings(model={"penalty": "auto", "neighbors": "auto"}, policy={"xi": "auto"})


def wide(result, column):
    return collect(result.predictions).pivot(index="visit_id", columns="treatment", values=column).to_numpy()


def test_the_planted_best_treatment_is_found(result):
    marker, best = planted()["marker"], wide(result, "predicted_outcome").argmin(axis=1)
    assert (best[marker > 0.5] == 0).mean() > 0.95
    assert (best[marker < -0.5] == 1).mean() > 0.95


def test_the_procedure_equals_the_estimators(model, result):
    data = planted()
    numbers = data[["now", "age", "marker", "smoker"]].astype(float)
    sites = pd.get_dummies(data["site"]).astype(float)
    raw = pd.concat([numbers, sites], axis=1)
    X = ((raw.fillna(raw.median()) - raw.mean()) / raw.std(ddof=0)).to_numpy()
    for m, group in enumerate(model.parameters.groups):
        in_arm = (data["treatment"] == group.treatment).to_numpy()
        rlad = rxspark.RLADRegressor(0.01).fit(X[in_arm], data["later"][in_arm])
        np.testing.assert_allclose(group.fit.coef, rlad.coef_, atol=1e-6)
        for visit in range(0, 300, 37):
            others = in_arm & (data["patient_id"] != data["patient_id"][visit])
            knn = rxspark.WeightedKNNRegressor(8, rlad.coef_).fit(X[others], data["later"][others])
            assert knn.predict(X[[visit]])[0] == pytest.approx(wide(result, "predicted_outcome")[visit, m])


def test_the_tables_follow_theorem_2_2(result):
    predicted, mean, std = (wide(result, c) for c in ("predicted_outcome", "subsample_mean", "subsample_std"))
    now, thresholds, prescriptions = (
        planted()["now"].to_numpy(),
        collect(result.thresholds),
        collect(result.prescriptions),
    )
    softmax = np.exp(-2 * predicted) / np.exp(-2 * predicted).sum(axis=1, keepdims=True)
    threshold = np.maximum(0, (now[:, None] - mean - np.sqrt(-2 * std**2 * np.log(0.1 / 3))).min(axis=1))
    activated = (softmax * predicted).sum(axis=1) <= now - threshold
    stay = planted()["current"].to_numpy()[:, None] == ["A", "B", "C"]

    assert 0 < activated.mean() < 1 and threshold.any()
    np.testing.assert_allclose(thresholds["threshold"], threshold, atol=1e-12)
    np.testing.assert_array_equal(thresholds["activated"], activated)
    np.testing.assert_allclose(wide(result, "probability"), np.where(activated[:, None], softmax, stay))
    chosen = prescriptions["recommended_treatment"].to_numpy()[:, None] == ["A", "B", "C"]
    np.testing.assert_array_equal(prescriptions["predicted_outcome"], predicted[chosen])
    np.testing.assert_array_equal(prescriptions["switched"], (chosen != stay).any(axis=1))
    assert not prescriptions["switched"][~activated].any()


def test_draws_are_uniform_and_follow_the_stored_probabilities(result):
    ids = pd.DataFrame({"visit_id": map(str, range(20_000))})
    draws = pd.DataFrame({"a": Draw("draw", 0, "visit_id").uniform(ids), "b": Draw("draw", 1, "visit_id").uniform(ids)})
    assert kstest(draws["a"], "uniform").pvalue > 0.01
    assert abs(draws["a"].corr(draws["b"])) < 0.03

    probability = wide(result, "probability")
    counts = collect(result.prescriptions)["recommended_treatment"].value_counts().sort_index()
    assert (abs(counts - probability.sum(axis=0)) < 3 * np.sqrt((probability * (1 - probability)).sum(axis=0))).all()


def test_the_order_of_rows_and_columns_changes_nothing(visits):
    one = rxspark.fit(visits, TUNED)
    shuffled = planted().sample(frac=1, random_state=1).iloc[:, ::-1]
    other = rxspark.fit(shuffled, TUNED)
    assert one.parameters.xi == other.parameters.xi
    assert_same(one.prescribe(visits), other.prescribe(shuffled))
    for group in one.parameters.groups:
        assert group.penalty in PENALTIES
        assert group.neighbors == one.parameters.predictor.neighbor_line(group.visits)


def test_a_visit_gets_the_same_answer_alone_and_without_its_future(model, visits, result):
    alone = model.prescribe(visits.query("visit_id == '0007'").drop(columns=["later", "treatment"]))
    expected = collect(result.predictions.query("visit_id == '0007'"))
    pd.testing.assert_frame_equal(collect(alone.predictions), expected, check_exact=True)


def test_higher_is_better_mirrors_lower_is_better(visits, result):
    mirrored = visits.assign(now=-visits["now"], later=-visits["later"])
    higher = rxspark.fit(mirrored, settings(outcome={"better": "higher"})).prescribe(mirrored)
    expected = collect(result.prescriptions)
    expected["predicted_outcome"] *= -1
    pd.testing.assert_frame_equal(collect(higher.prescriptions), expected)
    np.testing.assert_allclose(
        collect(higher.thresholds)["threshold"], collect(result.thresholds)["threshold"], atol=1e-6
    )


def test_the_policy_can_change_without_a_new_fit(model, visits):
    result = model.prescribe(visits, settings(policy={"mode": "deterministic", "never_recommend": ["b"]}))
    prescriptions = collect(result.prescriptions)
    assert set(wide(result, "probability").ravel()) == {0, 1}
    assert set(prescriptions["recommended_treatment"][prescriptions["switched"]]) == {"A"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": {"better": "higher"}}, "fitted with outcome.better: lower"),
        ({"policy": {"never_recommend": ["D"]}}, '"D"'),
    ],
)
def test_settings_that_contradict_the_model_are_refused(model, visits, change, message):
    with pytest.raises(rxspark.ConfigError, match=message):
        model.prescribe(visits, settings(**change))


@pytest.mark.lengthy
def test_the_reference_solver_gives_the_same_weights(visits, model):
    reference = rxspark.fit(visits, settings(model={"solver": "cvxpy", "subsamples": 2}))
    for ours, theirs in zip(model.parameters.groups, reference.parameters.groups, strict=True):
        assert np.isnan(theirs.fit.gap)
        np.testing.assert_allclose(ours.fit.coef, theirs.fit.coef, atol=1e-3)
