"""Reading an outcome that is an event, however its two levels are written."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same
from intake.reading import assert_read_alike, read
from worlds import configured, run, strokes, trial, with_cells

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

NO_CURRENT = {"current_outcome": None}
DATA = strokes(600)


def recoded(data, no, yes):
    return data.assign(after=data["after"].map({0: no, 1: yes}))


@pytest.mark.parametrize(
    ("no", "yes", "event"),
    [
        ("No", "Yes", None),
        ("Unchecked", "Checked", None),
        (False, True, None),
        ("0", "1.0", None),
        ("n", " Y ", "yes"),
        (False, True, True),
        ("alive", "Dead", "dead"),
        ("0_no", "1_yes", "1_yes"),
        (2, 1, 1),
        (1, 0, 0),
        ("Yes", "No", "no"),
    ],
)
def test_any_two_labels_are_read_as_0_and_1(no, yes, event):
    visits, warned = read(recoded(DATA, no, yes), NO_CURRENT, outcome={"event": event})
    assert_read_alike(visits, read(DATA, NO_CURRENT)[0])
    assert visits.outcome.name == "binary" and not warned


def test_two_labels_give_the_result_of_0_and_1():
    result, warned = run(recoded(DATA, "alive", "Dead"), NO_CURRENT, outcome={"event": "dead"})
    assert_same(result, run(DATA, NO_CURRENT)[0])
    assert not warned


def test_codes_among_the_labels_are_missing_and_other_cells_are_rejected():
    data = recoded(DATA, "No", "Yes")
    data.loc[:3, "after"] = ["Unknown", "UNK", None, "pending"]
    result = run(data, NO_CURRENT)[0]
    assert result.rejected["reason"].tolist() == ["not_a_boolean: after"]
    assert sum(group.visits for group in result.model.parameters.groups) == 596


@pytest.fixture(scope="module")
def flagged():
    """A table whose current outcome is 0 or 1 too, and its result."""
    data = DATA.assign(before=DATA["asthma"][::-1].to_numpy())
    return data, run(data, policy={"target": 0})[0]


@pytest.mark.parametrize(("no", "yes"), [("well", "ill"), (2, 1), (1, 0)])
def test_the_current_outcome_may_be_in_the_same_labels(flagged, no, yes):
    data, expected = flagged
    text = recoded(data, no, yes).assign(before=data["before"].map({0: no, 1: yes}))
    model = rxspark.fit(text, configured(outcome={"event": yes}, policy={"target": 0}))
    assert_same(model.prescribe(text.drop(columns="after")), expected)


@pytest.mark.parametrize(
    ("values", "outcome", "message"),
    [
        (["alive", "dead"], {}, 'holds "alive", "dead", and which is the event cannot be told. Set outcome.event'),
        (["alive", "dead"], {"event": "died"}, "outcome.event is none of them"),
        ([1, 2], {"kind": "binary"}, "Set outcome.event"),
        ([0, 1, 2], {"kind": "binary"}, "has 3 values, and a binary outcome has two"),
        (["a", "b", "c"], {"event": "a"}, "has 3 values"),
        (["a", "b", "c"], {}, "An outcome must be a number, or an event"),
        ([-1.5, 0, 4], {"kind": "count"}, "has negative values"),
        ([0, 1], {"kind": "count", "event": 1}, "outcome.event is for a binary outcome"),
    ],
)
def test_an_ambiguous_outcome_is_refused(values, outcome, message):
    with pytest.raises(rxspark.RxSparkError, match=message):
        run(trial(300).assign(after=np.resize(values, 300)), outcome=outcome)


def test_two_other_numbers_keep_their_units_and_are_pointed_out():
    result, warned = run(recoded(DATA, 1, 2), NO_CURRENT)
    assert result.predictions["predicted_outcome"].between(1, 2).all() and "set outcome.event" in warned


@pytest.mark.parametrize(("code", "cells"), [(8, 25), (9, 2), (-9, 1), (-1, 20), (999, 1)])
def test_a_number_among_0_and_1_is_no_outcome(code, cells):
    visits, warned = read(with_cells(DATA, "after", slice(cells), code), NO_CURRENT)
    expected = read(with_cells(DATA, "after", slice(cells), np.nan), NO_CURRENT)[0]
    assert visits.outcome == expected.outcome
    pd.testing.assert_frame_equal(visits.training, expected.training, check_exact=True)
    assert '"after"' in warned or "not_a_boolean: after" in warned


def test_a_frequent_minus_one_is_pointed_out():
    assert "If -1 means missing" in read(with_cells(DATA, "after", slice(150), -1), NO_CURRENT)[1]


def test_measurements_in_whole_numbers_stay_measurements():
    data = trial().assign(after=lambda rows: (rows["after"] - 42).round().clip(0))
    assert read(data)[0].outcome.name == "continuous"
