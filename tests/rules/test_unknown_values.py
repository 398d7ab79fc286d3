"""Rules on cells whose true value is unknown: codes, bounds, new levels and other units."""

import numpy as np
import pytest
from intake.reading import read
from worlds import configured, for_review, run, trial, with_cells

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

DATA = trial()
SOME = np.arange(0, 600, 20)


def forbidding(condition):
    return {"rules": [{"when": condition, "forbid": "new"}]}


def applies(visits):
    """Whether the one rule holds or cannot be checked."""
    return np.concatenate(visits.frame["rules"].tolist()) > 0


@pytest.fixture(scope="module")
def ruled():
    """A model that knows the clean potassium values."""
    return rxspark.fit(DATA, configured(policy=forbidding("potassium > 5.5")))


def forbidden(result):
    return result.predictions.query("treatment == 'new'")["status"].eq("forbidden").to_numpy()


@pytest.mark.parametrize("rows", [SOME, [5]], ids=["repeated", "once"])
@pytest.mark.parametrize("code", [-1, -99, 999, ".a", "NASK", -20240301])
def test_a_rule_cannot_be_checked_on_a_code(ruled, rows, code):
    condition = "potassium > 5.5" if code != 999 else "potassium < 3.5"
    data, policy = with_cells(DATA, "potassium", rows, code), forbidding(condition)
    expected = DATA.eval(condition) | DATA.index.isin(rows)
    assert (applies(read(data, policy=policy)[0]) == expected).all()
    assert (forbidden(ruled.prescribe(data, configured(policy=policy))) == expected).all()


def test_a_rule_that_came_after_the_fit_doubts_a_code_in_a_single_visit():
    model, config = rxspark.fit(DATA, configured()), configured(policy=forbidding("potassium > 5.5"))
    assert [forbidden(model.prescribe(DATA[:1].assign(potassium=cell), config))[0] for cell in (-1, 4)] == [True, False]


@pytest.mark.parametrize(
    ("condition", "allowed"),
    [
        ("potassium > 5.5", {"<3", "<=5.5", "<5.5"}),
        ("potassium >= 5.5", {"<3", "<5.5"}),
        ("potassium < 3.5", {">5.5", ">=5.5", "4+"}),
        ("not potassium > 5.5", {">5.5"}),
        ("potassium = 5.5", {"<3", "<5.5", ">5.5"}),
        ("potassium > 3 and potassium < 4", {"<3", ">5.5", ">=5.5", "4+"}),
    ],
)
def test_a_rule_forbids_unless_it_is_false_throughout_a_bound(ruled, condition, allowed):
    bounds = np.array(["<3", "<=5.5", "<5.5", ">5.5", ">=5.5", "4+"])
    data, policy = with_cells(DATA, "potassium", np.arange(6), bounds), forbidding(condition)
    assert set(bounds[~applies(read(data, policy=policy)[0])[:6]]) == allowed
    assert set(bounds[~forbidden(ruled.prescribe(data[:6], configured(policy=policy)))]) == allowed


def test_a_column_that_only_a_rule_reads_is_checked_for_drift():
    creatinine = np.random.default_rng(0).lognormal(4.4, 0.3, 600).round()
    data = DATA.assign(creatinine=creatinine, sex=np.resize(["female", "male"], 600))
    policy = forbidding("creatinine > 150 or sex = 'female' and age < 45")
    result, said = run(data, policy=policy)
    assert result.counts["drift"] == [] and "creatinine" not in said
    other_unit = data.assign(creatinine=data["creatinine"] / 88.4)
    marked = result.model.prescribe(other_unit)
    assert set(for_review(marked).values()) <= {"out_of_range: creatinine", "current_forbidden"}
    assert marked.prescriptions["needs_review"].all()
    for changed, message in ((other_unit, '"creatinine" is far outside'), (data.assign(sex="F"), '"sex" has a level')):
        with pytest.raises(rxspark.DriftError, match=message):
            result.model.prescribe(changed, configured(policy=policy, drift={"action": "fail"}))


def test_a_change_of_unit_in_a_long_tail_is_noticed():
    data = DATA.assign(bilirubin=np.random.default_rng(0).lognormal(2.3, 0.8, 600))
    policy = forbidding("bilirubin > 34")
    model, strict = rxspark.fit(data, configured(policy=policy)), configured(policy=policy, drift={"action": "fail"})
    assert model.prescribe(data[:40], strict).counts["drift"] == []
    with pytest.raises(rxspark.DriftError, match='"bilirubin" is below its training median'):
        model.prescribe(data.assign(bilirubin=data["bilirubin"] / 17.1), strict)


@pytest.mark.parametrize(
    ("levels", "condition", "same", "new"),
    [
        (["female", "male"], "x = 'female'", "MALE", ["F", 2]),
        ([1, 2], "x = 2", "1.0", [0, "F"]),
        ([0, 1], "x = 1", "no", [2, 9, 20240301]),
        (["yes", "no"], "x = 'yes'", False, [2, "maybe"]),
    ],
)
def test_a_rule_cannot_be_checked_on_a_level_that_training_never_saw(levels, condition, same, new):
    model = rxspark.fit(DATA.assign(x=np.resize(levels, 600)), configured(policy=forbidding(condition)))
    result = model.prescribe(DATA[: 1 + len(new)].assign(x=[same, *new], treatment="usual"))
    assert forbidden(result).tolist() == [False] + [True] * len(new)
    assert for_review(result) == dict.fromkeys(range(1, 1 + len(new)), "new_level: x")


@pytest.mark.parametrize("condition", ["potassium is not null and potassium > 5.5", "potassium is null"])
def test_a_guessed_code_is_not_known_to_be_missing(condition):
    data, policy = with_cells(DATA, "potassium", SOME, 9), forbidding(condition)
    assert forbidden(run(data, policy=policy)[0])[SOME].all()
    declared = applies(read(data, {"missing_values": {"potassium": 9}}, policy=policy)[0])[SOME]
    assert set(declared) == {condition == "potassium is null"}
