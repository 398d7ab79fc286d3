import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same
from worlds import configured, for_review, gains, heard, run, trial, with_cells

import rxspark
from rxspark.intake.parsing import cells
from rxspark.intake.profiling.column_stats import ColumnStats
from rxspark.intake.profiling.profiles import profile
from rxspark.intake.tables.pandas_table import PandasTable

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

DATA = trial()
SOME = np.arange(0, 600, 20)
RULE = {"rules": [{"when": "potassium > 5.5", "forbid": "new"}]}
RNG = np.random.default_rng(0)


def codes_in(*parts):
    table = PandasTable.from_frame(pd.DataFrame({"x": np.concatenate(parts)}), "t")
    return list(ColumnStats.learn(profile(table, {"x": ()})["x"], None, (None, None)).numbers.codes)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (DATA["weight"], [999]),
        (DATA["weight"], [-99, 777, 999.9]),
        (DATA["potassium"], [-1]),
        (DATA["age"], [-9, -8, -7]),
        (DATA["age"], [99]),
        (DATA["asthma"], [9]),
        (DATA["asthma"], [-1]),
        (RNG.poisson(4, 600), [-1]),
        (DATA["asthma"] + 1, [7, 9]),
        (RNG.normal(0, 5, 600).round(1), [-99]),
        (RNG.lognormal(5, 0.8, 2000).round(), [999]),
    ],
)
def test_repeated_isolated_numbers_are_codes(values, codes):
    assert codes_in(values, np.repeat(codes, 20)) == codes


@pytest.mark.parametrize(
    "values",
    [
        RNG.integers(18, 100, 600),
        RNG.integers(88, 101, 600),
        RNG.integers(-5, 5, 600),
        RNG.integers(1, 10, 600),
        RNG.choice([-1, 1], 600),
        RNG.choice([-1, 0, 1], 600),
        RNG.choice([0, 25, 50, 75, 88, 100], 600),
        RNG.poisson(2, 5000),
        RNG.normal(0, 1.3, 5000).round(1).clip(-3, 3),
        RNG.lognormal(5, 0.9, 20_000).round().clip(0, 999),
    ],
    ids=["age", "saturation", "scale", "likert", "signs", "trend", "dose", "count", "clipped", "capped"],
)
def test_honest_numbers_are_no_codes(values):
    assert codes_in(values) == []


@pytest.mark.parametrize("column", ["weight", "before", "after"])
@pytest.mark.parametrize("code", [999, -1, ".a", ".Z", "UNK", "nask", "NI", "#DIV/0!", "#WERT!"])
def test_a_code_gives_the_result_of_a_gap(column, code):
    result, said = run(with_cells(DATA, column, SOME, code))
    assert_same(result, run(with_cells(DATA, column, SOME, np.nan))[0])
    assert f'"{column}"' in said and "columns.missing_values" in said
    assert (result.counts["missing_codes"], result.counts["drift"]) == ({column: 30}, [])


def test_a_column_that_is_largely_codes_and_bounds_is_still_numeric():
    data = with_cells(DATA, "weight", np.arange(200), np.resize(["UNK", ".b", ">100"], 200))
    assert_same(run(data)[0], run(with_cells(DATA, "weight", np.arange(200), np.resize([np.nan, np.nan, 100], 200)))[0])


def test_the_settings_confirm_add_and_overrule():
    data, gaps = with_cells(DATA, "weight", SOME, 999), run(with_cells(DATA, "weight", SOME, np.nan))[0]
    for table, columns in (
        (data, {"missing_values": {"weight": [999]}}),
        (data, {"ranges": {"weight": [30, 300]}}),
        (with_cells(DATA, "weight", SOME, 0), {"missing_values": {"*t": 0, "treatment": []}}),
        (with_cells(DATA, "weight", SOME, "Not weighed"), {"missing_values": {"weight": "not weighed"}}),
    ):
        result, said = run(table, columns)
        assert_same(result, gaps)
        assert "as missing" not in said
    for columns in ({"missing_values": {"weight": []}}, {"ranges": {"weight": [0, 1000]}}):
        assert run(data, columns)[0].model.parameters.encoder.numbers[2].center > 120


def test_zeros_far_below_a_measurement_are_pointed_out():
    data = with_cells(DATA, "weight", SOME, 0)
    assert 'zeros in "weight"' in run(data)[1]
    assert "zeros" not in run(data, {"missing_values": {"weight": []}})[1]


def test_codes_among_labels():
    def levels(values, **columns):
        data = DATA.assign(site=np.resize(values, 600))
        return run(data, {"features": ["weight", "site"]} | columns)[0].model.parameters.encoder.categories[0].levels

    assert levels(["East", "West", "UNK", "NI", "#REF!", "unknown"]) == ("East", "unknown", "West")
    assert levels(["BY", "NI", "HH", "UNK"]) == ("BY", "HH", "NI")
    assert levels(["East", "West", "UNK"], missing_values={"site": []}) == ("East", "UNK", "West")


def test_a_code_is_no_treatment():
    result = run(trial(treatments=("new", "usual", "UNK")))[0]
    assert result.model.treatments == ["new", "usual"] and set(result.rejected["reason"]) == {"missing_treatment"}


def test_a_treatment_that_may_be_a_code_is_barred_or_named():
    result = run(trial(treatments=("unknown", "new", "usual")))[0]
    assert "unknown" not in set(result.prescriptions.query("switched")["recommended_treatment"])
    assert '"999" looks like a code' in run(trial(treatments=(999, 1, 2)))[1]
    assert run(trial(treatments=(-1, 1)))[1] == ""


def test_derived_ids_do_not_depend_on_what_is_set_aside():
    data = with_cells(DATA, "weight", [*SOME, 1], [*[999] * 30, 1e7]).assign(site=np.resize(["a", "b", "UNK"], 600))
    columns = {"visit_id": None, "features": ["age", "weight", "site"]}
    believed = columns | {"ranges": {"weight": [0, 1e9]}, "missing_values": {"site": []}}
    one, other = (run(data, own)[0] for own in (columns, believed))
    assert one.prescriptions["visit_id"].equals(other.prescriptions["visit_id"])
    assert "missing_codes" in one.counts and "missing_codes" not in other.counts


@pytest.mark.parametrize(
    ("text", "value"),
    [("> 89", 89), (">=90", 90), ("90+", 90), ("≥ 90", 90), ("<0.5", 0.5), ("90 or older", 90), ("８９．５", 89.5)],
)
def test_a_feature_takes_the_bound(text, value):
    assert cells.measure(text)[0] == value
    np.testing.assert_array_equal(*(gains(run(with_cells(DATA, "age", SOME, own))[0]) for own in (text, value)))


def forbidden(result):
    return result.predictions.query("treatment == 'new'")["status"].eq("forbidden").to_numpy()


@pytest.mark.parametrize("rows", [SOME, [5]], ids=["repeated", "once"])
@pytest.mark.parametrize("code", [-1, -99, 999, ".a", "NASK", -20240301])
def test_a_rule_cannot_be_checked_on_a_code(rows, code):
    rule = {"rules": [{"when": "potassium > 5.5" if code != 999 else "potassium < 3.5", "forbid": "new"}]}
    data, clean = with_cells(DATA, "potassium", rows, code), run(DATA, policy=rule)[0]
    expected = forbidden(clean) | DATA.index.isin(rows)
    assert (forbidden(run(data, policy=rule)[0]) == expected).all()
    assert (forbidden(clean.model.prescribe(data)) == expected).all()


def test_a_rule_that_came_after_the_fit_doubts_a_code_in_a_single_visit():
    model = run(DATA)[0].model
    found = [forbidden(model.prescribe(DATA[:1].assign(potassium=own), configured(policy=RULE)))[0] for own in (-1, 4)]
    assert found == [True, False]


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
def test_a_rule_forbids_unless_it_is_false_throughout_a_bound(condition, allowed):
    bounds = ["<3", "<=5.5", "<5.5", ">5.5", ">=5.5", "4+"]
    data = with_cells(DATA, "potassium", np.arange(6), bounds)
    found = forbidden(run(data, policy={"rules": [{"when": condition, "forbid": "new"}]})[0])
    assert {bound for bound, is_forbidden in zip(bounds, found, strict=False) if not is_forbidden} == allowed


def test_a_column_that_only_a_rule_reads_is_checked_for_drift():
    data = DATA.assign(creatinine=RNG.lognormal(4.4, 0.3, 600).round(), sex=np.resize(["female", "male"], 600))
    policy = {"rules": [{"when": "creatinine > 150 or sex = 'female' and age < 45", "forbid": "new"}]}
    result, said = run(data, policy=policy)
    assert result.counts["drift"] == [] and "creatinine" not in said
    other_unit = data.assign(creatinine=data["creatinine"] / 88.4)
    assert set(for_review(result.model.prescribe(other_unit)).values()) <= {
        "out_of_range: creatinine",
        "current_forbidden",
    }
    assert result.model.prescribe(other_unit).prescriptions["needs_review"].all()
    for changed, message in ((other_unit, '"creatinine" is far outside'), (data.assign(sex="F"), '"sex" has a level')):
        with pytest.raises(rxspark.DriftError, match=message):
            result.model.prescribe(changed, configured(policy=policy, drift={"action": "fail"}))


def test_a_change_of_unit_in_a_long_tail_is_noticed():
    data = DATA.assign(bilirubin=RNG.lognormal(2.3, 0.8, 600))
    policy = {"rules": [{"when": "bilirubin > 34", "forbid": "new"}]}
    model, strict = run(data, policy=policy)[0].model, configured(policy=policy, drift={"action": "fail"})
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
    policy = {"rules": [{"when": condition, "forbid": "new"}]}
    model = run(DATA.assign(x=np.resize(levels, 600)), policy=policy)[0].model
    result = model.prescribe(DATA[: 1 + len(new)].assign(x=[same, *new], treatment="usual"))
    assert forbidden(result).tolist() == [False] + [True] * len(new)
    assert for_review(result) == dict.fromkeys(range(1, 1 + len(new)), "new_level: x")


@pytest.mark.parametrize("condition", ["potassium is not null and potassium > 5.5", "potassium is null"])
def test_a_guessed_code_is_not_known_to_be_missing(condition):
    data, policy = with_cells(DATA, "potassium", SOME, 9), {"rules": [{"when": condition, "forbid": "new"}]}
    assert forbidden(run(data, policy=policy)[0])[SOME].all()
    declared = forbidden(run(data, {"missing_values": {"potassium": 9}}, policy=policy)[0])[SOME]
    assert set(declared) == {condition == "potassium is null"}


def test_a_clean_table_gets_no_warning():
    assert heard(rxspark.fit, DATA, configured(policy=RULE))[1] == ""
