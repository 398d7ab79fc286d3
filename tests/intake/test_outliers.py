import numpy as np
import pytest
from cohorts import assert_same
from intake.reading import counts, read, values
from worlds import configured, for_review, gains, heard, run, trial, with_cells

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

DATA = trial()
FEW = np.arange(0, 600, 100)
CORRUPTIONS = {
    "a date": lambda cells, rng: 20240301,
    "a lost decimal point": lambda cells, rng: 10 * cells,
    "grams": lambda cells, rng: 1000 * cells,
    "the sign": lambda cells, rng: -cells,
    "zero": lambda cells, rng: 0,
    "a code": lambda cells, rng: -99,
    "pounds": lambda cells, rng: 2.2 * cells,
    "any size": lambda cells, rng: cells * 10 ** rng.uniform(-3, 6, len(cells)),
    "any number": lambda cells, rng: rng.uniform(0, 1000, len(cells)),
}


@pytest.fixture(scope="module")
def clean():
    return run(DATA)[0]


def test_an_outlying_feature_counts_as_missing_and_its_visit_is_marked():
    result, said = run(with_cells(DATA, "weight", [7], 20240301))
    assert_same_numbers(result, run(with_cells(DATA, "weight", [7], np.nan))[0])
    assert np.corrcoef(gains(result), DATA["weight"])[0, 1] > 0.85
    assert for_review(result) == {7: "wild_value: weight"}
    assert result.counts["wild_values"] == {"weight": 1}
    assert '"weight" (1 cell)' in said and "columns.ranges" in said and "2024" not in said
    assert "Marked for review (wild_value: weight)" in repr(result.explain(7))


def assert_same_numbers(one, other):
    np.testing.assert_array_equal(gains(one), gains(other))


def corrupted(data, column):
    """Each corruption's name, its rows, and the table with them."""
    rng = np.random.default_rng(0)
    for name, corrupt in CORRUPTIONS.items():
        rows = rng.choice(len(data), 15, replace=False)
        yield name, rows, with_cells(data, column, rows, corrupt(data[column].to_numpy()[rows], rng))


@pytest.mark.lengthy
@pytest.mark.parametrize("column", ["weight", "age", "asthma", "before"])
def test_one_per_cent_of_a_column_leaves_its_other_cells_as_they_are(column):
    data = trial(1500, seed=1)
    for name, rows, spoiled in corrupted(data, column):
        cells = values(read(spoiled)[0], column)
        assert cells.drop(rows).tolist() == data[column].drop(rows).tolist(), name
        assert name != "a date" or cells[rows].isna().all()


@pytest.mark.validation
@pytest.mark.parametrize("predictor", ["rlad_knn", "pooled"])
@pytest.mark.parametrize("column", ["weight", "age", "asthma", "before"])
def test_one_per_cent_of_a_column_cannot_move_the_other_visits(predictor, column):
    data, model = trial(1500, seed=1), {"predictor": predictor, "neighbors": 25}
    expected = gains(run(data, model=model)[0])
    for name, rows, spoiled in corrupted(data, column):
        moved = gains(run(spoiled, model=model)[0])
        assert np.corrcoef(np.delete(moved, rows), np.delete(expected, rows))[0, 1] > 0.95, name


def test_a_single_new_visit_is_judged_by_the_training_visits(clean):
    result = clean.model.prescribe(DATA[:1].assign(weight=80_000.0))
    assert for_review(result) == {0: "wild_value: weight"}
    assert_same_numbers(result, clean.model.prescribe(DATA[:1].assign(weight=np.nan)))


@pytest.mark.parametrize("switch", ["threshold", pytest.param("confident", marks=pytest.mark.lengthy)])
def test_an_outlying_current_outcome_keeps_the_treatment(switch):
    rows = run(with_cells(DATA, "before", FEW, 5000), policy={"switch": switch})[0].prescriptions.loc[FEW]
    assert not rows["switched"].any() and rows["needs_review"].all()
    assert set(rows["review_reason"]) == {"wild_value: before"}


def test_an_outlying_future_outcome_is_kept_unless_it_is_impossible():
    data = with_cells(DATA, "after", [3], 4321)
    kept, said = run(data)
    assert 'future outcome "after" (1 cell)' in said and "4321" not in said
    assert kept.model.references["observed"].max() == 4321
    assert np.abs(gains(kept) - gains(run(DATA)[0])).mean() < 0.2, "it counts as the largest of the others"

    dropped, said = run(data, {"ranges": {"after": [0, 100]}})
    assert_same(dropped, run(with_cells(DATA, "after", [3], np.nan))[0])
    assert dropped.counts["outside_ranges"] == {"after": 1} and "real harms" not in said


def test_outlying_outcomes_under_one_treatment_count_in_full_and_their_neighbours_are_marked():
    kept, said = run(with_cells(DATA, "after", np.flatnonzero(DATA["treatment"] == "new")[:8], 4321))
    pulled = np.abs(gains(kept)) > 100
    assert 'very high ones under "new"' in said
    assert pulled.any() and set(kept.prescriptions["review_reason"][pulled]) == {"wild_neighbor"}
    assert kept.prescriptions["needs_review"][~pulled].mean() < 0.02


def test_a_range_overrules_in_both_directions():
    data = with_cells(DATA, "weight", [1, 2], [9000, 20])
    assert for_review(run(data, {"ranges": {"weight": [30, 10_000]}})[0])[2] == "wild_value: weight"
    confirmed = read(data, {"ranges": {"w*": [0, 10_000]}})[0]
    assert counts(confirmed) == {} and values(confirmed, "weight").tolist() == data["weight"].tolist()
    open_ended = read(data, {"ranges": {"weight": [30, None]}})[0]
    assert counts(open_ended) == {"wild_values": {"weight": 1}, "outside_ranges": {"weight": 1}}


@pytest.mark.parametrize("columns", [{}, {"ranges": {"weight": [30, 300]}}])
def test_a_change_of_unit_is_not_imputed_away(clean, columns):
    grams = DATA.assign(weight=1000 * DATA["weight"])
    result, said = heard(clean.model.prescribe, grams, configured(columns))
    assert result.prescriptions["needs_review"].all() and "is missing in" not in said
    with pytest.raises(rxspark.DriftError, match='"weight" is far outside its training range in 600 visits'):
        clean.model.prescribe(grams, configured(columns, drift={"action": "fail"}))


@pytest.mark.parametrize("predictor", ["rlad_knn", pytest.param("pooled", marks=pytest.mark.lengthy)])
def test_a_gap_calls_for_review_only_in_a_feature_that_matters(predictor):
    data = with_cells(with_cells(DATA, "weight", FEW, np.nan), "age", FEW + 1, np.nan)
    assert for_review(run(data, model={"predictor": predictor})[0]) == dict.fromkeys(FEW, "imputed: weight")


@pytest.mark.lengthy
def test_long_tails_rare_flags_and_zeros_get_no_mark_and_no_warning():
    rng, data = np.random.default_rng(0), trial(3000)
    tails = {"crp": rng.lognormal(1, 1.3, 3000), "costs": rng.lognormal(7, 2, 3000), "rare": rng.random(3000) < 0.002}
    tails["dose"] = (rng.random(3000) < 0.05) * rng.lognormal(3, 1, 3000)
    result, said = run(data.assign(**tails), {"features": ["weight", *tails]})
    assert (said, for_review(result)) == ("", {})


def test_a_lone_code_in_the_future_outcome_is_an_outlier():
    assert "wild_neighbor" in for_review(run(with_cells(DATA, "after", [0], -999))[0]).values()


def test_the_sickest_patients_are_no_outliers_and_a_second_unit_is_named():
    rng, some = np.random.default_rng(0), np.arange(0, 600, 14)
    load = rng.uniform(20, 50, 600)
    load[some] = rng.lognormal(9.5, 1.5, len(some))
    assert "wild_values" not in counts(read(DATA.assign(load=load), {"features": ["weight", "load"]})[0])
    grams = with_cells(DATA, "weight", some, 1000 * DATA["weight"][some])
    assert run(grams, drift={"action": "fail"})[0].counts["wild_values"] == {"weight": len(some)}
    grams = with_cells(DATA, "weight", np.arange(200), 1000 * DATA["weight"][:200])
    assert '"weight" form two groups far apart' in read(grams)[1]


def test_a_flag_is_zero_or_one():
    model = rxspark.fit(DATA.assign(asthma=np.where(DATA["asthma"], "yes", "no")), configured())
    assert for_review(model.prescribe(DATA[:2].assign(asthma=[1, 9]))) == {1: "wild_value: asthma"}


def test_a_usual_gap_in_one_visit_is_no_drift():
    data = with_cells(DATA, "age", np.arange(60), np.nan)
    assert heard(rxspark.fit(data, configured()).prescribe, data[:1])[1] == ""


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ranges": {"wieght": [1, 2]}}, r'\(columns.ranges\). Did you mean "weight"'),
        ({"ranges": {"weight": [2, 1]}}, "least value before the most"),
        ({"ranges": {"weight": 300}}, r"as \[least, most\]"),
        ({"missing_values": {"wieght": 999}}, r'\(columns.missing_values\). Did you mean "weight"'),
    ],
)
def test_a_bad_declaration_is_named(columns, message):
    with pytest.raises(rxspark.RxSparkError, match=message):
        run(DATA, columns)
