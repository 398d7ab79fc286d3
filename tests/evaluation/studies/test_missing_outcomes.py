"""Whole evaluations of clinics that lose patients."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from worlds import clinic, failed, judged, row, without_outcome


def is_new(data):
    return data["treatment"] == "new"


@pytest.mark.lengthy
@pytest.mark.parametrize("better", ["lower", "higher"])
def test_a_useless_drug_whose_unhappy_patients_leave_cannot_be_judged(better):
    data = clinic(effect=lambda data: 0.0)
    unhappy = data["noise"] * (1 if better == "lower" else -1) > 0
    evaluation = judged(without_outcome(data, 0.7 * is_new(data) * unhappy), outcome={"better": better})
    assert evaluation.verdict == "cannot_be_judged" and failed(evaluation) == {"loss": "new"}
    assert row(evaluation, "checks", "loss")["value"] == pytest.approx(0.35, abs=0.04)
    assert 'loss of outcomes on "new"' in repr(evaluation) and "do not act on any gain" in evaluation.html
    losses = evaluation.tables["losses"].set_index("treatment")
    assert losses["adjusted_lost"].tolist() == pytest.approx([0.35, 0], abs=0.04) and losses["lost"]["usual"] == 0
    # Those who left fared worse than those who stayed by just what it takes to undo the gain.
    stayed = (0.5 - 0.3 * 0.5) / 0.65
    tipping = row(evaluation, "measures", "loss_to_erase")
    assert tipping["low"] < 2 * np.sqrt(2 / np.pi) * (1 + stayed) < tipping["high"]


@pytest.mark.validation
def test_more_loss_on_one_comparator_does_not_hide_less_on_another():
    data = clinic(6000, effect=lambda data: 0.0).assign(treatment=["A", "B", "C"] * 2000)
    chance = 0.5 * (data["treatment"] == "B") + 0.9 * (data["treatment"] == "C") * (data["noise"] > 0.8)
    assert list(failed(judged(without_outcome(data, chance), model={"neighbors": 200}))) == ["loss"]


@pytest.mark.validation
def test_the_tipping_point_counts_those_who_left_the_other_treatment_because_they_were_well():
    data = clinic(4000, effect=lambda data: -0.6)
    evaluation = judged(without_outcome(data, 0.5 * ~is_new(data) * (data["noise"] < -2.2)), model={"neighbors": 200})
    one_way, two_way = (
        row(evaluation, "measures", name)["value"] for name in ("loss_to_erase", "two_way_loss_to_erase")
    )
    assert two_way < one_way / 2 and "If they also fared better on the other treatments" in evaluation.html


@pytest.mark.validation
def test_a_treatment_whose_patients_nearly_all_died_is_named():
    data = clinic(1500)
    data.loc[:299, "treatment"] = "third"
    evaluation = judged(without_outcome(data, 0.98 * (data.index < 300), "Expired"), evaluation={"repetitions": 1})
    assert any('"third" has too few outcomes' in note and "died" in note for note in evaluation.findings.notes)


@pytest.mark.validation
def test_a_gap_in_follow_up_is_a_loss_and_does_not_make_later_visits_too_recent():
    data = clinic().assign(day=pd.date_range("2015-01-01", periods=3000))
    gone = ((data.index >= 1000) & (data.index < 2200)) | (data.index >= 2900)
    evaluation = judged(without_outcome(data, gone * 1), {"visit_date": "day"}, {"repetitions": 1})
    assert (evaluation.counts["evaluated"], evaluation.counts["lost"]) == (1700, 1200)


@pytest.mark.validation
def test_loss_that_the_features_explain_is_weighed_away():
    """The drug suits the heavy best, and they are the ones who leave."""
    data = clinic(6000, effect=lambda data: -1 - 3 * (data["weight"] > 85), pull=0.5)
    lossy = without_outcome(data, 0.1 + 0.6 * expit((data["weight"] - 85) / 3))
    evaluation, truth = judged(lossy), -(data["effect"] * ~is_new(data)).mean()
    gain = row(evaluation, "evaluation", "always/new")
    assert gain["gain_low"] < truth < gain["gain_high"] and evaluation.verdict == "better"
    assert row(judged(lossy.dropna()), "evaluation", "always/new")["gain_high"] < truth


@pytest.mark.validation
def test_a_lossy_treatment_that_the_policy_hardly_uses_voids_nothing():
    data = clinic()
    data.loc[:89, "treatment"], data.loc[:89, "after"] = "rare", data["after"] + 12
    evaluation = judged(without_outcome(data, 0.6 * (data["treatment"] == "rare")))
    assert evaluation.verdict == "better" and row(evaluation, "losses", "rare")["lost"] > 40


@pytest.mark.validation
@pytest.mark.parametrize("told_by", ["date", "reason"])
def test_a_visit_that_is_too_recent_is_no_loss(told_by):
    """The new drug is given more often of late, so more of its visits wait for their outcome."""
    data = clinic()
    day = np.random.default_rng(0).integers(300 * is_new(data), 1000)
    data = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"))
    waiting = without_outcome(data, (day >= 600) * 1, "pending" if told_by == "reason" else None)
    evaluation = judged(waiting, {"visit_date": "day"} if told_by == "date" else None)
    assert evaluation.verdict == "better" and evaluation.counts["lost"] == 0
    assert f"{(day >= 600).sum():,} are too recent" in evaluation.html
    if told_by == "date":
        assert "say so with columns.visit_date" in repr(judged(waiting))


@pytest.mark.validation
def test_outcomes_that_come_in_early_are_not_taken_for_typical():
    data = clinic(effect=lambda data: 0.0).assign(day=pd.date_range("2015-01-01", periods=3000))
    early = is_new(data) * (data["noise"] < -1) + ~is_new(data) * (data["noise"] > 1)
    evaluation = judged(without_outcome(data, (data.index >= 2000) * ~early), {"visit_date": "day"})
    assert evaluation.verdict == "not_shown_better" and evaluation.counts["evaluated"] == pytest.approx(2000, abs=10)


@pytest.mark.lengthy
def test_more_deaths_outweigh_a_gain_among_survivors():
    data = clinic()
    evaluation = judged(without_outcome(data, 0.02 + 0.06 * is_new(data), "Deceased"))
    assert evaluation.verdict == "not_shown_better" and "More patients would die" in repr(evaluation)
    assert evaluation.findings.estimate.gain_low > 0 and evaluation.counts["lost"] == 0
    assert "Personalising" not in evaluation.html and "A simple rule" not in evaluation.html
    excess = row(evaluation, "measures", "excess_deaths")
    assert excess["low"] < 0.03 < excess["high"]
    assert evaluation.tables["losses"]["adjusted_died"].tolist() == pytest.approx([0.08, 0.02], abs=0.02)


@pytest.mark.validation
def test_deaths_that_the_features_explain_block_nothing_and_nobody_stands_in_for_the_dead():
    """The heavy get the drug more often, would gain most from it, and die of other causes."""
    data = clinic(5000, effect=lambda data: -1 - 4 * (data["weight"] > 88), pull=1)
    data = without_outcome(data, 0.5 * expit((data["weight"] - 88) / 2), "died")
    evaluation, survivors = judged(data), data.dropna(subset="after")
    died = evaluation.tables["losses"].set_index("treatment")["died"]
    assert evaluation.verdict == "better" and died["new"] > 2 * died["usual"]
    gain = evaluation.tables["contrasts"].iloc[0]
    assert gain["gain_low"] < -survivors["effect"].mean() < gain["gain_high"] < -data["effect"].mean()
