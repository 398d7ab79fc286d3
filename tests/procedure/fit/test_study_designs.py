"""What `fit` makes of trends, sites, harms and losses. `make validate` repeats it over seeds."""

import numpy as np
import pandas as pd
import pytest
import study_designs as designs
from cohorts import assert_same
from engines import LOCAL
from study_designs import guarded
from worlds import configured, for_review, heard, run, trial, with_cells

import rxspark
from rxspark.procedure.fit import joint_sample

DATED, BY_SITE = {"visit_date": "day"}, {"site": "code"}

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")]


def advised(data, *arguments, **options):
    return heard(lambda: rxspark.fit(data, guarded(*arguments, **options)).prescribe(data))


def moved(result):
    return result.prescriptions["switched"].mean()


def test_a_trend_is_not_taken_for_an_effect_and_predictions_are_for_the_present():
    data = designs.trend()
    result, said = advised(data, DATED)
    assert moved(advised(data)[0]) > 0.9 and moved(result) == 0 and said == ""
    at_the_end = (data["after"] + 5 * (data["time"] - 0.95)).mean()
    assert result.predictions["predicted_outcome"].mean() == pytest.approx(at_the_end, abs=0.6)
    later = result.model.prescribe(data.assign(day=data["day"] + pd.Timedelta(days=5000)))
    assert later.predictions["predicted_outcome"].equals(result.predictions["predicted_outcome"])
    assert later.counts["needs_review"] == result.counts["needs_review"]


def test_the_paper_s_predictor_keeps_its_numbers_and_warns():
    data = designs.trend()
    (plain, _), (dated, said) = run(data), run(data, DATED)
    assert dated.predictions["predicted_outcome"].equals(plain.predictions["predicted_outcome"])
    assert "takes that trend for an effect" in said and "Sites differ" in run(designs.practices(), BY_SITE)[1]
    assert run(designs.study(1500, 0, -1), DATED | BY_SITE)[1] == ""


def test_nor_are_the_seasons():
    assert moved(advised(designs.seasons())[0]) > 0.9 and moved(advised(designs.seasons(), DATED)[0]) == 0


@pytest.mark.parametrize(("study", "columns"), [(designs.trend, DATED), (designs.practices, BY_SITE)])
def test_visits_that_lack_a_date_or_a_site_are_no_evidence_where_it_matters(study, columns):
    def half_blank(data):
        return data.assign(**{name: data[name].mask(data["luck"] < 0.5) for name in columns.values()})

    result, said = advised(half_blank(study()), columns)
    assert moved(result) == 0 and "% of the visits have no " in said
    assert advised(half_blank(designs.study(1500, 1, -1)), columns)[1] == ""


def test_treatments_of_different_eras_are_not_compared():
    result, said = advised(designs.eras(), DATED)
    assert moved(result) == 0 and '"usual" went out of use before "new" came in' in said


def test_a_code_that_looks_like_a_site_is_pointed_out_and_a_measurement_is_not():
    said = advised(designs.practices(), {"features": ["age", "weight", "before", "code"]})[1]
    assert said.count("looks like a site") == 1 and '"code"' in said and "columns.site" in said


@pytest.fixture(scope="module")
def by_site():
    return advised(designs.practices(effect=-1), BY_SITE | DATED)[0]


def test_treatments_are_compared_within_sites(by_site):
    data = designs.practices()
    assert moved(advised(data)[0]) > 0.9 and moved(advised(data, BY_SITE)[0]) == 0 and moved(by_site) > 0.9


def test_a_new_site_is_an_average_one_and_a_known_one_has_its_own_level(by_site):
    data = designs.practices(effect=-1)
    unseen, without = (by_site.model.prescribe(rows) for rows in (data.assign(code="Ely"), data.drop(columns="code")))
    assert_same(unseen, without)
    shift = by_site.predictions["predicted_outcome"] - unseen.predictions["predicted_outcome"]
    shift = shift.groupby(by_site.predictions["visit_id"].astype(int)).mean()
    assert moved(unseen) > 0.9 and np.corrcoef(shift, data["quality"])[0, 1] < -0.9


def test_sites_and_concerns_are_stored_and_a_small_site_is_not_exported(tmp_path):
    data = designs.failures_leave().assign(code=lambda rows: np.where(rows.index < 5, "Tiny", rows["code"].astype(str)))
    result = advised(data, BY_SITE | DATED)[0]
    LOCAL.save(result.model, tmp_path / "out")
    LOCAL.save(result, tmp_path / "out")
    assert_same(LOCAL.load(tmp_path / "out").prescribe(data), result)
    assert LOCAL.explain(tmp_path / "out", "7").steps == result.explain("7").steps
    result.model.export(tmp_path / "model.json")
    assert "Tiny" in result.model.parameters.shared.context.sites
    assert "Tiny" not in (tmp_path / "model.json").read_text()


@pytest.mark.parametrize("predictor", ["pooled", "rlad_knn"])
def test_a_rare_harm_counts_in_full_and_is_reported(predictor):
    result, said = advised(designs.rare_harm(), predictor=predictor)
    assert moved(result) == 0 and 'very high ones under "new"' in said


def test_scattered_typing_errors_do_no_damage():
    result, said = advised(designs.typing_errors())
    assert moved(result) > 0.9 and "Extreme outcomes gather" not in said


@pytest.mark.parametrize(("reason", "finding"), [(None, "outcomes are lost"), ("died", "death comes before")])
def test_a_switch_is_withheld_where_failures_leave_or_die(reason, finding):
    result, said = advised(designs.failures_leave(reason=reason))
    assert moved(result) == 0 and finding in said and "that switch is withheld" in said
    assert set(result.predictions.query("treatment == 'new'")["status"]) == {"withheld"}
    assert finding in repr(result.explain("3"))


def test_a_first_choice_passes_over_a_treatment_whose_failures_leave():
    result, _ = advised(designs.failures_leave(), {"current_treatment": None}, design="first_choice")
    assert set(result.prescriptions["recommended_treatment"]) == {"usual"}
    assert result.prescriptions["review_reason"].eq("best_withheld").mean() > 0.9


def test_a_first_choice_keeps_a_lead_that_the_loss_cannot_explain():
    data = designs.study(1500, 1, 3)
    data["after"] = data["after"].mask(~data["is_new"] & (data["luck"] < 0.25))
    result, said = advised(data, {"current_treatment": None}, design="first_choice")
    assert set(result.prescriptions["recommended_treatment"]) == {"usual"} and "outcomes are lost" in said


def test_events_that_were_counted_until_one_day_get_a_warning_however_they_are_coded():
    data = designs.ever_happened()
    for coded in (data, data.assign(after=1 - data["after"])):
        assert "Follow-up looks unequal" in advised(coded, DATED)[1]


def test_thinning_a_large_table_leaves_the_rates_of_the_moves_as_they_are(monkeypatch):
    data = designs.study(4000, 0, 0, lambda rows: np.where(rows["weight"] > 80, 0, -5))
    monkeypatch.setattr(joint_sample, "MAX_VISITS", 1000)
    parameters = rxspark.fit(data, configured({"current_treatment": "now"}, policy={"support": True})).parameters
    features = np.random.default_rng(0).normal(size=(1000, 4))
    is_heavy = features[:, [each.name for each in parameters.encoder.dimensions].index("weight")] > 0
    rates = pd.Series(parameters.moves.relative_rates(features, np.ones(1000, int))[:, 1]).groupby(is_heavy).mean()
    assert rates.tolist() == pytest.approx(np.array([1, 0.5]) / (1 - data["is_new"].mean()), rel=0.1)


def test_repeating_each_visit_does_not_shrink_the_standard_errors():
    def error(data, neighbors):
        result = run(data.assign(visit=range(len(data))), columns, model={"neighbors": neighbors})[0]
        return result.model.parameters.predictor.design_effect, result.predictions["standard_error"].median()

    data, columns = trial(400), {"visit_id": "visit", "patient_id": "id"}
    (once, before), (repeated, after) = error(data, 12), error(pd.concat([data] * 4), 48)
    assert (once, repeated) == pytest.approx((1, 4), rel=0.01) and after >= before


@pytest.mark.validation
def test_the_pooled_standard_error_is_what_fresh_samples_show():
    new, config = trial(100, 99), configured(model={"predictor": "pooled", "use_neighbors": False})
    fits = [rxspark.fit(trial(300, seed), config).prescribe(new).predictions for seed in range(15)]
    spread = np.std([each["predicted_outcome"] for each in fits], axis=0, ddof=1)
    assert np.mean([each["standard_error"] for each in fits]) == pytest.approx(spread.mean(), rel=0.25)


@pytest.mark.parametrize("predictor", ["pooled", "rlad_knn"])
def test_importance_tells_the_prognosis_from_the_effect(predictor):
    model = rxspark.fit(trial(), configured(model={"predictor": predictor}))
    importance = model.importance.set_index("feature")
    assert importance.index[0] == "weight" and importance["prognosis"].idxmax() == "before"
    assert importance.loc["weight", "effect"] == pytest.approx(12 / 3, rel=0.15)
    assert importance.loc["before"].tolist() == pytest.approx([5, 0], abs=0.6)


def test_a_visit_with_half_its_features_blank_is_marked():
    data, blank = trial(), with_cells(with_cells(trial(), "age", [0, 1], np.nan), "asthma", [0], np.nan)
    assert for_review(run(data)[0].model.prescribe(blank)) == {0: "many_missing"}
