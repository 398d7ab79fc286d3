"""Scoring the patients outside the sample that the models learn from."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from evaluation.clinics import out_of_fold, sampled, selected
from scipy.sparse import csr_array
from scipy.special import expit
from sklearn.linear_model import Ridge
from worlds import clinic, failed, heard, judged, judging, row, survivors, timing, without_outcome

import rxspark
from rxspark.evaluation.design.parts import Parts
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.nuisance.correction import ridge_without_each_fold
from rxspark.evaluation.nuisance.one_step import updated
from rxspark.evaluation.other_patients import concluded
from rxspark.evaluation.results.verdict import conclude
from rxspark.procedure.backend.base import Task
from rxspark.procedure.backend.in_memory import InMemory

EVERY_VISIT = {"max_visits": 800, "every_visit": True}


def by_weight(data):
    return (data["weight"] - 80) / 4


def at_sites(data, sites, seed=0):
    """Each patient has two visits. Sites differ in their outcomes, and one that does worse gives `new` more often."""
    rng, data = np.random.default_rng(seed), data.assign(patient=data["id"] // 2)
    site = rng.integers(0, sites, len(data))[data["patient"]]
    level = rng.normal(size=sites)[site]
    is_new, was_new = rng.random(len(data)) < expit(level / 2), data["treatment"] == "new"
    after = data["after"] + 3 * level + (is_new * 1 - was_new) * data["effect"]
    return data.assign(site=[f"s{own}" for own in site], treatment=np.where(is_new, "new", "usual"), after=after)


def test_the_conclusions_from_parts_are_those_from_the_whole():
    """The sample is too small for any estimate, so each round asks for more."""
    data = without_outcome(clinic(1500, effect=by_weight, pull=0.5), 0.1)
    study, sample, data = sampled(data, evaluation={"negative_controls": "falls", "subgroups": "asthma"})
    place = np.where(data.index < 50, 0, 1 + data.index % 3)

    def part(rows, *_):
        return out_of_fold(study, sample[rows], data[rows], p_observed=0.9)

    def conclusions(ledger):
        (oof := part(place == 0)).ledger = ledger
        rounds.append(ledger)
        return conclude(oof, []), ledger.asked

    tasks, parts, rounds = InMemory().tasks(), [Task(partial(part, place == number)) for number in (1, 2, 3)], []
    tasks.run(parts, data)
    whole, found = conclude(part(place >= 0), []), concluded(conclusions, tasks, parts, True)
    assert len(rounds) > 2 and (found.verdict, found.attrition) == (whole.verdict, whole.attrition)
    pd.testing.assert_frame_equal(found.scores.sort_index(), whole.scores.sort_index())
    for name in ("contrasts", "losses", "transitions", "subgroup_offers", "subgroup_calibration", "subgroup_contrasts"):
        assert whole.tables[name]
        pd.testing.assert_frame_equal(*(pd.DataFrame(own.tables[name]) for own in (found, whole)), rtol=1e-9)
    for name in ("evaluation", "subgroup_gains"):
        assert [own["gain"] for own in found.tables[name]] == pytest.approx([own["gain"] for own in whole.tables[name]])
    checks = ({check.name: check.value for check in own.checks if check.name != "balance"} for own in (found, whole))
    assert next(checks) == pytest.approx(next(checks))


@pytest.mark.parametrize(
    ("settings", "visits", "said"),
    [
        ({"max_visits": 300}, 300, "To score the others too, set evaluation.every_visit"),
        ({"max_visits": 300, "every_visit": True}, 600, "Every visit was scored"),
    ],
)
def test_a_limit_that_the_user_sets_still_caps_what_is_scored(settings, visits, said):
    selection = selected(clinic(600), evaluation=settings)
    assert selection.count == visits and len(selection.visits) == pytest.approx(visits, abs=40)
    assert "a random 50.00% of the patients, about 300 of 600 visits (evaluation.max_visits)" in selection.notes[0]
    assert said in selection.notes[0]


@pytest.mark.parametrize(
    ("size", "every_visit", "is_said"), [(100, True, True), (300, True, False), (100, False, False)]
)
def test_a_small_sample_of_a_large_table_is_said_to_narrow_the_intervals(size, every_visit, is_said):
    selection = selected(clinic(600), evaluation={"max_visits": size, "every_visit": every_visit})
    assert ("too narrow" in selection.notes[0]) == is_said


@pytest.mark.parametrize(("room", "share"), [(600, 1), (400, 0.5)])
def test_by_default_a_table_is_taken_whole_or_its_sample_leaves_room_in_a_task(monkeypatch, room, share):
    monkeypatch.setattr("rxspark.evaluation.population.selection._max_visits", lambda *_: (room, "a limit"))
    selection = selected(clinic(600))
    assert (selection.count, selection.study.share) == (600, share)


def test_sites_that_are_sampled_whole_do_not_overfill_the_sample():
    data = (data := clinic(6000)).assign(site="s" + (data["id"] // 30).astype(str))
    sizes = [len(selected(data, {"site": "site"}, {"max_visits": 800}, seed=seed).visits) for seed in range(6)]
    assert 750 <= max(sizes) <= 808


def test_only_a_limit_that_was_set_caps_a_stored_model(tmp_path):
    for number, (settings, is_whole) in enumerate(
        [({}, True), ({"max_megabytes": 48}, False), ({"max_visits": 100_000}, False)]
    ):
        model = heard(rxspark.fit, clinic(200), judging(evaluation=settings))[0]
        model.export(path := tmp_path / f"{number}.zip", patient_data=True)
        assert [own.config.evaluation.scores_every_visit for own in (model, rxspark.load_model(path))] == [is_whole] * 2


@pytest.mark.parametrize("sites", [3, 30, 400])
def test_a_part_has_whole_patients_whom_its_split_did_not_learn_from(sites):
    data = at_sites(clinic(6000), sites)
    data.loc[::50, "site"] = "s0"  # some are seen at two sites
    selection = selected(data, {"site": "site", "patient_id": "patient"}, EVERY_VISIT)
    study, rows = selection.study, selection.study.with_units(InMemory(), selection.visits)
    sample = Sample.from_rows(study, rows[in_sample := study.draw.uniform(rows) < study.share])
    parts = Parts.from_sample(study, sample)
    rows = rows.assign(part=parts.deal(study, rows))
    assert ((rows["part"] < 0) == in_sample).all() and (rows.groupby("patient_id")["part"].nunique() == 1).all()
    assert rows[~in_sample].groupby("part").size().max() < 1500
    folds = pd.Series(sample.folds(study.config.seed)).groupby(sample.sites.clusters).first()
    for number, own in rows[~in_sample].groupby("part"):
        visits = parts.visits(study, own, parts.folds[number])
        assert (folds.reindex(visits.sites.clusters).dropna() == parts.folds[number]).all()


def test_a_treatment_s_period_of_use_is_that_of_the_sample():
    data = clinic(3000).assign(day=pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(3000), "D"))
    data.loc[:999, "treatment"] = "usual"
    selection = selected(data, {"visit_date": "day"}, EVERY_VISIT)
    study, rows = selection.study, selection.visits
    parts = Parts.from_sample(study, Sample.from_rows(study, rows[study.draw.uniform(rows) < study.share]))
    for some, expected in ((rows[:50], [False, True]), (rows[-50:], [True, True])):
        assert (parts.visits(study, some, 0).in_use == expected).all()


@pytest.fixture(scope="module")
def large():
    return clinic(8000, effect=by_weight, pull=0.4)


@pytest.mark.lengthy
def test_every_visit_narrows_the_interval_around_the_truth(large):
    whole, sample = (judged(large, evaluation=EVERY_VISIT | {"every_visit": own}, cores=1) for own in (True, False))
    ours, theirs = whole.findings.estimate, sample.findings.estimate
    assert ours.error < theirs.error / 10**0.5 * 1.2 and whole.verdict == "better" and not failed(whole)
    assert whole.counts["evaluated"] == whole.findings.test_visits == len(whole.scores) / 2 == 8000
    truth = (large["effect"] * ((large["treatment"] == "new") * 1 - 1)).mean()
    always = row(whole, "evaluation", "always/new")
    assert always["gain_low"] < truth < always["gain_high"]
    for table in ("overlap", "transitions", "calibration"):
        assert whole.tables[table]["visits"].sum() == 8000
    assert "scored all of its test patients" in whole.html and "outside the sample" not in whole.html


@pytest.mark.lengthy
def test_fewer_splits_test_fewer_visits_and_the_baselines_stay_in_the_sample(large):
    evaluation = judged(large[:4000], evaluation=EVERY_VISIT | {"repetitions": 1, "baselines": True}, cores=1)
    assert evaluation.counts["evaluated"] == 4000 and evaluation.findings.test_visits == pytest.approx(800, abs=80)
    sizes = evaluation.tables["evaluation"].dropna(subset="effective_sample_size").set_index("policy")
    ours, lasso = (sizes.loc[f"{name}/deterministic", "effective_sample_size"] for name in ("rlad_knn", "lasso"))
    assert ours > 3 * lasso and "the paper's other policies" in " ".join(evaluation.findings.notes)


@pytest.mark.lengthy
def test_a_stored_model_is_judged_on_every_new_visit(large):
    model = heard(rxspark.fit, large[:1000], config := judging(evaluation=EVERY_VISIT, cores=1))[0]
    evaluation, new = heard(model.evaluate, large[:6000], config)[0], large[1000:6000]
    advised = heard(model.prescribe, new)[0].prescriptions["recommended_treatment"].to_numpy()
    truth = (new["effect"] * ((new["treatment"] == "new") * 1 - (advised == "new"))).mean()
    assert evaluation.findings.test_visits == 5000
    assert evaluation.findings.estimate.gain_low < truth < evaluation.findings.estimate.gain_high


@pytest.mark.lengthy
def test_many_sites_stay_whole_clusters_and_confound_nothing():
    data = at_sites(clinic(8000, effect=lambda data: 0.0), 20)
    evaluation = judged(data, {"site": "site", "patient_id": "patient"}, EVERY_VISIT, cores=1)
    contrast = evaluation.findings.tables["contrasts"][0]
    assert contrast["gain_low"] < 0 < contrast["gain_high"] < 0.4 and evaluation.findings.patients == 4000
    assert (contrast["gain_high"] - contrast["gain"]) / contrast["error"] == pytest.approx(2.093, abs=1e-3)  # 19 df
    assert evaluation.tables["site_gains"]["visits"].sum() == 8000


@pytest.mark.slow
def test_small_sites_beside_a_large_one_confound_nothing():
    rng, data = np.random.default_rng(0), clinic(10_000, effect=lambda data: 0.0)
    site = np.where(rng.random(len(data)) < 0.4, 0, rng.integers(1, 150, len(data)))
    level = rng.normal(size=150)[site] * (site > 0)
    treatment = np.where(rng.random(len(data)) < expit(level), "new", "usual")
    data = data.assign(site=site.astype(str), treatment=treatment, after=data["after"] - 3 * level)
    evaluation = judged(data, {"site": "site"}, {"max_visits": 1000, "every_visit": True}, cores=1)
    contrast = evaluation.tables["contrasts"].iloc[0]
    assert contrast["gain_low"] < 0 < contrast["gain_high"] < 0.3 and evaluation.verdict == "not_shown_better"


@pytest.mark.slow
@pytest.mark.parametrize("limit", [80, 200], ids=["screened", "dense"])
def test_confounders_too_weak_for_the_sample_to_find_are_adjusted_for(limit):
    rng, data = np.random.default_rng(1), clinic(24_000, effect=lambda data: 0.0)
    codes = pd.DataFrame(rng.poisson(0.03, (len(data), 100))).add_prefix("code_")
    total = codes.iloc[:, :20].sum(axis=1)
    treatment = np.where(rng.random(len(data)) < expit(0.6 * total - 0.36), "new", "usual")
    data = data.assign(treatment=treatment, after=data["after"] - 0.6 * total).join(codes)
    columns, model = {"features": ["age", "weight", "before", "code_*"]}, {"max_sparse_features": limit}
    evaluation = judged(data, columns, {"max_visits": 1000, "every_visit": True}, model=model, cores=1)
    contrast = evaluation.tables["contrasts"].iloc[0]
    assert contrast["gain_low"] < 0 < contrast["gain_high"] < 0.14, "unadjusted, it is 0.14"


@pytest.mark.lengthy
def test_the_other_patients_improve_on_the_propensities_of_a_small_sample(large, monkeypatch):
    errors = []

    def noting(columns, propensity, *rest):
        truth = expit(0.4 * columns[:, 1])
        errors.append([np.std(own[:, 0] - truth) for own in (propensity, updated(columns, propensity, *rest))])
        return propensity

    monkeypatch.setattr("rxspark.evaluation.other_patients.updated", noting)
    judged(large, evaluation={"max_visits": 250, "every_visit": True, "repetitions": 1}, cores=1)
    before, after = np.mean(errors, axis=0)
    assert after < 0.7 * before


def test_the_correction_is_a_ridge_regression_on_the_other_folds():
    rng, folds = np.random.default_rng(0), np.arange(300) % 5
    dense, sparse, residual = rng.normal(size=(300, 3)), (rng.random((300, 4)) < 0.1) * 1.0, rng.normal(size=300)
    design, rows = np.hstack([dense, sparse]), folds != 2
    scale = np.sqrt((design**2).mean(axis=0))
    expected = Ridge(7, fit_intercept=False).fit(design[rows] / scale, residual[rows]).coef_ / scale
    assert ridge_without_each_fold(dense, csr_array(sparse), residual, folds)[2] == pytest.approx(expected)


@pytest.mark.slow
def test_curves_other_outcomes_and_a_budget_take_in_every_visit():
    data = survivors(3000).assign(bleed=lambda data: (data["potassium"] > 5) * 1)
    config = timing(
        evaluation=EVERY_VISIT,
        model={"predictor": "pooled", "use_neighbors": False},
        other_outcomes={"bleed": {"weight": 0.5}},
        policy={"budget": {"prices": {"new": 10}, "per_visit": 4}},
    )
    found = heard(rxspark.evaluate, data, config | {"cores": 1})[0].findings.tables
    tables = {name: pd.DataFrame(rows) for name, rows in found.items()}
    assert tables["curves"].query("policy == 'standard_of_care' and time == 0")["at_risk"].item() == 3000
    assert tables["budget_curve"]["effective_sample_size"].min() > 800
    assert tables["outcome_gains"]["effective_sample_size"].min() > 800
