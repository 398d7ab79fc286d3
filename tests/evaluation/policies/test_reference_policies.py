"""One small fit lends its encoder and its guards. The outcomes have no noise, so the best rule is known."""

from dataclasses import replace

import numpy as np
import pytest
from evaluation.clinics import sampled, true_nuisance, with_settings
from worlds import clinic

from rxspark.evaluation.aipw.endpoints import Endpoints
from rxspark.evaluation.policies.fold_fit import fit_fold
from rxspark.evaluation.policies.reference_policies import ReferencePolicies

NEW, USUAL = 0, 1


def fitted(data, *settings, **sections):
    study, sample, data = sampled(data, *settings, **sections)
    return fit_fold(study, "rlad_knn", sample.rows, sample[np.arange(10)]), sample, data


@pytest.fixture(scope="module")
def world():
    data = clinic(1000)
    data = data.assign(site=data["asthma"].map({0: "north", 1: "south"}), age=data["age"].mask(data["id"] % 50 == 0))
    return fitted(data, {"features": ["age", "site", "weight"]})


def learned(world, effect, section="policy", **settings):
    """The policies, what they learned, and their rule by node."""
    fold_fit, sample, data = world
    study = with_settings(fold_fit.study, section, **settings)
    sample = replace(sample, outcome=(sample.treatment == NEW) * np.asarray(effect, float))
    outcome = Endpoints(sample, true_nuisance(sample, data)).outcome(study.outcome.link)
    policies = ReferencePolicies(replace(fold_fit, study=study), sample, outcome)
    tree = policies.learn(np.ones(len(sample), bool))
    return policies, tree, {node["node"]: node["question"] or node["treatment"] for node in tree.nodes}


def test_one_effect_for_all_needs_no_question(world):
    _, tree, rule = learned(world, -1)
    assert (tree.single, rule) == (NEW, {1: "new"})


@pytest.mark.parametrize(("better", "sign"), [("lower", 1), ("higher", -1)])
def test_the_rule_finds_whom_the_drug_suits(world, better, sign):
    _, tree, rule = learned(world, sign * (world[2]["weight"] - 85) / 4, "outcome", better=better)
    assert tree.single == NEW and rule == {1: "Is weight over 84?", 2: "new", 3: "usual"}  # the nearest twelfth


def test_the_rule_speaks_of_levels_and_gaps(world):
    data = world[2]
    questions = set(learned(world, np.where((data["site"] == "south") | (data["age"] <= 50), 3, -3))[2].values())
    assert "Is site south?" in questions and questions & {f"Is age over {cut}, or not known?" for cut in range(48, 53)}


def test_costs_and_a_least_gain_change_the_rule_but_not_the_yardstick(world):
    for settings, action in (({"costs": {"new": 1.1}}, "usual"), ({"min_gain": 3}, "(keep)")):
        _, tree, rule = learned(world, -1, **settings)
        assert (tree.single, rule) == (NEW, {1: action})


def test_the_reference_policies_keep_to_the_guards(world):
    _, tree, rule = learned(world, -3, never_recommend=("new",))
    assert tree.single == USUAL and "new" not in rule.values()
    guarded = fitted(clinic(300), policy={"rules": [{"when": "age > 60", "forbid": "new"}]})
    policies, tree, _ = learned(guarded, -3)
    choice = policies.advice(np.full(300, tree.single))(None)[0]
    np.testing.assert_array_equal(choice, np.where(guarded[2]["age"] > 60, USUAL, NEW))
