"""Whole evaluations of whether personalising helps, and of the simple rule."""

import numpy as np
import pytest
from worlds import clinic, judged, row


def rule(evaluation):
    nodes = evaluation.tables["policy_tree"].set_index("node")
    return nodes["question"].fillna(nodes["treatment"]).to_dict()


@pytest.mark.lengthy
def test_with_one_effect_for_all_personalising_is_not_shown_to_help():
    evaluation = judged(clinic(pull=0.5))
    assert evaluation.verdict == "better" and "Personalising is not shown to help" in evaluation.html
    assert row(evaluation, "measures", "gain_over_best_single")["subject"] == "new"
    assert rule(evaluation) == {1: "new"} and "No question clearly improves" in evaluation.html
    fifths = evaluation.tables["benefit"]
    assert fifths["observed"].tolist() == pytest.approx([-1] * 5, abs=0.5)


@pytest.mark.validation
def test_a_costly_drug_is_still_the_yardstick():
    evaluation = judged(clinic(), policy={"costs": {"new": 1.1}})
    over = row(evaluation, "measures", "gain_over_best_single")
    assert over["subject"] == "new" and over["high"] < 0


@pytest.mark.lengthy
@pytest.mark.parametrize("better", ["lower", "higher"])
def test_where_the_drug_suits_some_the_gain_and_the_rule_are_found(better):
    data = clinic(effect=lambda data: (data["weight"] - 85) / 4, pull=0.5)
    evaluation = judged(data.assign(after=data["after"] * (1 if better == "lower" else -1)), outcome={"better": better})
    over, most = row(evaluation, "measures", "gain_over_best_single"), data["effect"].clip(0).mean()
    assert 0 < over["low"] < most and over["subject"] == "new" and "Personalising helps" in evaluation.html
    assert rule(evaluation) in [{1: f"Is weight over {cut}?", 2: "new", 3: "usual"} for cut in range(82, 89)]
    tree, best = (
        row(evaluation, "evaluation", "tree"),
        (data["effect"] * (data["treatment"] == "new") - data["effect"].clip(None, 0)).mean(),
    )
    assert tree["gain_low"] < best < tree["gain_high"] + 0.05
    fifths = evaluation.tables["benefit"]
    assert np.corrcoef(fifths["predicted"], fifths["observed"])[0, 1] > 0.98 and fifths["visits"].sum() > 2900


@pytest.mark.validation
def test_the_rule_speaks_of_levels_and_gaps_and_may_keep_the_current_treatment():
    data = clinic(4000, effect=lambda data: np.where(data["asthma"] == 1, 3, np.where(data["age"] > 50, -3, 3)))
    data = data.assign(site=data["asthma"].map({0: "north", 1: "south"}), age=data["age"].mask(data["id"] % 50 == 0))
    asked = set(rule(judged(data, {"features": ["age", "site", "before", "weight"]}, {"repetitions": 1})).values())
    assert "Is site south?" in asked and asked & {f"Is age over {cut}, or not known?" for cut in range(48, 53)}

    costly = judged(clinic(), evaluation={"repetitions": 1}, policy={"min_gain": 3})
    assert rule(costly) == {1: "(keep)"} and "Keep the current treatment" in costly.html


@pytest.mark.validation
def test_the_simple_policies_keep_to_the_guards():
    data = clinic(effect=lambda data: -3.0)
    evaluation = judged(data, policy={"rules": [{"when": "age > 60", "forbid": "new"}]})
    allowed = 3 * ((data["treatment"] == "usual") & (data["age"] <= 60)).mean()
    stopped = 3 * ((data["treatment"] == "new") & (data["age"] > 60)).mean()
    single, tree = (row(evaluation, "evaluation", name) for name in ("best_single", "tree"))
    assert single["gain_low"] < allowed - stopped < single["gain_high"]
    assert tree["gain_low"] < allowed - stopped < tree["gain_high"]
    assert "new" not in rule(judged(data, evaluation={"repetitions": 1}, policy={"never_recommend": ["new"]})).values()
