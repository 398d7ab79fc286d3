"""What `evaluate` makes of trends, sites and harms, and whether it judges the policy that ships."""

from dataclasses import replace

import numpy as np
import pytest
import study_designs as designs
from study_designs import guarded
from worlds import failed, row

import rxspark
from rxspark.evaluation.diagnostics.checks import Check
from rxspark.evaluation.diagnostics.sensitivity import e_value
from rxspark.evaluation.results.measures import Measure
from rxspark.report.words import Words

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")


def covers(evaluation, gain):
    return abs(evaluation.findings.estimate.gain - gain) < 3 * evaluation.findings.estimate.error < gain


@pytest.fixture(scope="module")
def by_site():
    data = designs.practices(effect=-1, sites=30)
    config = guarded({"site": "code"}, evaluation={"subgroups": ["asthma"], "negative_controls": ["fell"]})
    return data, rxspark.evaluate(data.assign(fell=data["falls"] > 0), config)


@pytest.mark.validation
def test_a_trend_earns_no_credit():
    data = designs.trend(effect=-1)
    assert covers(rxspark.evaluate(data, guarded({"visit_date": "day"})), 1 - data["is_new"].mean())


@pytest.mark.lengthy
@pytest.mark.xdist_group("by_site")
def test_sites_earn_no_credit_and_the_gain_is_given_for_each_and_for_new_ones(by_site):
    data, evaluation = by_site
    assert evaluation.verdict == "better" and covers(evaluation, 1 - data["is_new"].mean())
    assert len(evaluation.tables["site_gains"]) == 30 and "sites" in evaluation.plots
    assert (
        row(evaluation, "measures", "gain_at_new_sites")["low"] > 0 and "With whole sites held out" in evaluation.html
    )
    contrasts = evaluation.tables["subgroup_contrasts"]
    assert len(contrasts) == 2 and (contrasts["gain_low"] < 1).all() and (contrasts["gain_high"] > 1).all()


@pytest.mark.validation
def test_a_few_sites_are_held_out_in_splits_of_their_own():
    evaluation = rxspark.evaluate(designs.practices(effect=-1, n=800, sites=5), guarded({"site": "code"}))
    at_new_sites = row(evaluation, "measures", "gain_at_new_sites")
    assert at_new_sites["low"] < evaluation.findings.estimate.gain < at_new_sites["high"]
    assert "The sites are few" in evaluation.html


@pytest.mark.lengthy
@pytest.mark.xdist_group("by_site")
def test_what_could_not_be_checked_or_does_not_ship_is_said(by_site):
    findings, config = by_site[1].findings, by_site[1].provenance.config
    no_number = Check.from_limit("balance", np.nan, 0.1, None, "", "")
    unrun = Check("negative_control", "skipped", "", subject="falls")
    assert {replace(findings, checks=[check]).verdict for check in (no_number, unrun)} == {"cannot_be_judged"}
    assert row(by_site[1], "checks", "negative_control")["result"] == "passed", "a column of booleans is read"
    assert not Words(findings, config).remarks
    differing = replace(findings, measures={"policy_agreement": Measure(0.6)})
    assert "differ from the policy fitted to all at 40% of the visits" in Words(differing, config).remarks[0]


@pytest.mark.validation
def test_unequal_follow_up_cannot_be_judged_and_a_rare_harm_is_reported():
    assert "follow_up" in failed(rxspark.evaluate(designs.ever_happened(n=800), guarded({"visit_date": "day"})))
    harmed = rxspark.evaluate(designs.rare_harm(n=800), guarded())
    assert harmed.findings.measures["visits_changed"].value == 0 and 'very high ones under "new"' in repr(harmed)
    assert harmed.findings.measures["best_single_agreement"].subject == "usual"


@pytest.mark.validation
def test_visits_without_a_site_that_matters_cannot_be_judged():
    data = designs.practices()
    data["code"] = data["code"].mask(data["luck"] < 0.4)
    assert "dates_and_sites" in failed(rxspark.evaluate(data, guarded({"site": "code"})))


@pytest.mark.validation
def test_a_treatment_that_leads_by_killing_does_not_hide_the_others():
    data = designs.study(3000, 1, -1)
    is_deadly = data["id"] % 3 == 0
    dies = is_deadly & (data["noise"] > -1)
    data = data.assign(treatment=data["treatment"].mask(is_deadly, "deadly"), after=data["after"].mask(dies))
    evaluation = rxspark.evaluate(data.assign(no_outcome_reason=np.where(dies, "died", None)), guarded())
    assert "“deadly” comes first, but" in repr(evaluation) and "“new” is the best overall" in repr(evaluation)


@pytest.mark.validation
def test_a_drug_is_judged_from_its_launch_on_and_not_at_all_against_one_of_another_era():
    data = designs.study(2000, 1, -1, lambda rows: np.where(rows["time"] > 0.5, 0, -99), lambda rows: -5 * rows["time"])
    evaluation = rxspark.evaluate(data, guarded({"visit_date": "day"}))
    contrast = row(evaluation, "contrasts", "new")
    assert evaluation.verdict == "better" and covers(evaluation, 0.25) and "only part of the period" in evaluation.html
    assert 0.4 < contrast["gain_low"] < 1 < contrast["gain_high"]
    assert rxspark.evaluate(designs.eras(), guarded({"visit_date": "day"})).verdict == "cannot_be_judged"


def test_the_e_value_has_the_bias_factor_of_the_risk_ratio():
    strength = e_value(0.1, 0.3)
    assert strength**2 / (2 * strength - 1) == pytest.approx(3) and e_value(0.3, 0.1) == strength
    assert e_value(0.2, 0.2) == 1
