"""Tables from `cohort`, old and new, as the other steps read them."""

import numpy as np
import pytest
from worlds import configured, heard, trial

import rxspark
from rxspark.config.definition import load_definition
from rxspark.intake.parsing.missingness_reasons import reason_for_loss

QUICK = {"cohort": {"definition": "diabetes"}, "model": {"penalty": 0.01, "neighbors": 9, "subsamples": 2}}
ADDED = ["latest_hba1c", "previous_hba1c", "days_since_start", "egfr", "dx_pregnancy"]


@pytest.fixture(scope="module")
def stored():
    """With the columns of the first release."""
    visits = rxspark.simulated_visits("diabetes", 400).assign(visit_date="2024-01-01")
    lacking = [name for name in load_definition("diabetes").features if name not in [*visits, *ADDED]]
    return visits.assign(**{name: np.arange(400) % (2 + place) == 0 for place, name in enumerate(lacking)})


def test_an_older_cohort_fits_without_the_new_columns(stored):
    model, warnings = heard(rxspark.fit, stored, QUICK)
    assert "lacks the features " + ", ".join(f'"{name}"' for name in ADDED) in warnings
    assert heard(model.prescribe, stored)[0].counts["prescribed"] == 400


def test_a_feature_that_the_user_lists_is_still_needed(stored):
    with pytest.raises(rxspark.InputError, match='no column "egfr"'):
        rxspark.fit(stored, QUICK | {"columns": {"features": ["age", "egfr"]}})


@pytest.mark.parametrize(("when", "warned"), [("potassium > 5", True), ("latest_potassium > 5", False)])
def test_a_rule_on_a_mean_is_warned_of(stored, when, warned):
    config = QUICK | {"policy": {"rules": [{"when": when, "forbid": "oral"}]}}
    warnings = heard(rxspark.fit, stored.assign(latest_potassium=stored["potassium"]), config)[1]
    assert ('Use "latest_potassium"' in warnings) == warned


def test_reasons_are_counted_and_their_words_go_nowhere():
    visits = trial(600).assign(
        why=np.repeat(["Lost to follow-up", "too_recent", "Mrs Smith's dog", None], [20, 30, 40, 510])
    )
    visits.loc[:99, "after"] = np.nan
    config = configured({"no_outcome_reason": "why"}, evaluation={"repetitions": 1})
    evaluation = rxspark.evaluate(visits, config)
    assert evaluation.counts["lost"] == 20 + 40 + 10 and "30 are too recent" in evaluation.html
    assert "Smith" not in evaluation.html
    with pytest.raises(rxspark.InputError, match='no column "why"'):
        rxspark.fit(visits.drop(columns="why"), config)
    with pytest.raises(rxspark.ConfigError, match=r"which is columns\.no_outcome_reason"):
        rxspark.fit(visits, configured({"no_outcome_reason": "why", "features": ["age", "why"]}))


def test_words_for_a_reason():
    words = {
        "Recently DECEASED": "died",
        "Expired": "died",
        "no recent visit": "other",
        "drop-out": "left",
        "Withdrew consent": "left",
        "not measured": "not_measured",
    }
    assert {written: reason_for_loss(written) for written in words} == words
