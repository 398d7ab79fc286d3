from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same
from intake.reading import assert_read_alike, counts, read, values
from worlds import configured, gains, heard, run, trial, with_cells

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
    ("numbers", "codes"),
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
def test_repeated_isolated_numbers_are_codes(numbers, codes):
    assert codes_in(numbers, np.repeat(codes, 20)) == codes


@pytest.mark.parametrize(
    "numbers",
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
def test_real_numbers_are_no_codes(numbers):
    assert codes_in(numbers) == []


@pytest.fixture(scope="module", params=["weight", "before", "after"])
def gaps(request):
    """A column, and the visits and the result with gaps in it."""
    data = with_cells(DATA, request.param, SOME, np.nan)
    return request.param, read(data)[0], run(data)[0]


@pytest.mark.parametrize("code", [999, -1, ".a", ".Z", "UNK", "nask", "NI", "#DIV/0!", "#WERT!"])
def test_a_code_is_read_as_a_gap(gaps, code):
    column, expected, _ = gaps
    visits, said = read(with_cells(DATA, column, SOME, code))
    assert_read_alike(visits, expected)
    assert f'"{column}"' in said and "columns.missing_values" in said
    assert counts(visits) == {"missing_codes": {column: 30}}
    stats, with_gaps = (each.column_stats[column].numbers for each in (visits, expected))
    # Rows with a blank future outcome are not profiled, so that column counts as wholly filled.
    assert replace(stats, codes=()) == replace(with_gaps, filled=0.95)


@pytest.mark.lengthy
@pytest.mark.parametrize("code", [999, "UNK"])
def test_a_code_gives_the_result_of_a_gap(gaps, code):
    column, _, expected = gaps
    result, said = run(with_cells(DATA, column, SOME, code))
    assert_same(result, expected)
    assert f'"{column}"' in said and "columns.missing_values" in said
    assert (result.counts["missing_codes"], result.counts["drift"]) == ({column: 30}, [])


def test_a_column_that_is_largely_codes_and_bounds_is_still_numeric():
    written, meant = (
        with_cells(DATA, "weight", np.arange(200), np.resize(cycle, 200))
        for cycle in (["UNK", ".b", ">100"], [np.nan, np.nan, 100])
    )
    assert_read_alike(read(written)[0], read(meant)[0])


def test_the_settings_confirm_add_and_overrule():
    data, expected = with_cells(DATA, "weight", SOME, 999), read(with_cells(DATA, "weight", SOME, np.nan))[0]
    for table, columns in (
        (data, {"missing_values": {"weight": [999]}}),
        (data, {"ranges": {"weight": [30, 300]}}),
        (with_cells(DATA, "weight", SOME, 0), {"missing_values": {"*t": 0, "treatment": []}}),
        (with_cells(DATA, "weight", SOME, "Not weighed"), {"missing_values": {"weight": "not weighed"}}),
    ):
        visits, said = read(table, columns)
        assert_read_alike(visits, expected)
        assert "as missing" not in said
    for columns in ({"missing_values": {"weight": []}}, {"ranges": {"weight": [0, 1000]}}):
        assert values(read(data, columns)[0], "weight").tolist() == data["weight"].tolist()


def test_zeros_far_below_a_measurement_are_pointed_out():
    data = with_cells(DATA, "weight", SOME, 0)
    assert 'zeros in "weight"' in read(data)[1]
    assert "zeros" not in read(data, {"missing_values": {"weight": []}})[1]


def test_codes_among_labels():
    def levels(labels, **columns):
        data, config = DATA.assign(site=np.resize(labels, 600)), configured({"features": ["weight", "site"]} | columns)
        return rxspark.fit(data, config).parameters.encoder.categories[0].levels

    assert levels(["East", "West", "UNK", "NI", "#REF!", "unknown"]) == ("East", "unknown", "West")
    assert levels(["BY", "NI", "HH", "UNK"]) == ("BY", "HH", "NI")
    assert levels(["East", "West", "UNK"], missing_values={"site": []}) == ("East", "UNK", "West")


def test_a_code_is_no_treatment():
    result = run(trial(treatments=("new", "usual", "UNK")), {"current_treatment": None})[0]
    assert result.model.treatments == ["new", "usual"] and set(result.rejected["reason"]) == {"missing_treatment"}


def test_a_treatment_that_may_be_a_code_is_barred_or_named():
    result = run(trial(treatments=("unknown", "new", "usual")))[0]
    assert "unknown" not in set(result.prescriptions.query("switched")["recommended_treatment"])
    assert '"999" looks like a code' in run(trial(treatments=(999, 1, 2)))[1]
    assert run(trial(treatments=(-1, 1)))[1] == ""


def test_derived_ids_do_not_depend_on_what_is_set_aside():
    data = with_cells(DATA, "weight", [*SOME, 1], [*[999] * 30, 1e7]).assign(site=np.resize(["a", "b", "UNK"], 600))
    columns = {"visit_id": None, "features": ["age", "weight", "site"]}
    confirmed = columns | {"ranges": {"weight": [0, 1e9]}, "missing_values": {"site": []}}
    one, other = read(data, columns)[0], read(data, confirmed)[0]
    assert one.frame["visit_id"].equals(other.frame["visit_id"]) and one.frame["visit_id"].is_unique
    assert "missing_codes" in counts(one) and "missing_codes" not in counts(other)


@pytest.mark.parametrize(
    ("text", "value"),
    [("> 89", 89), (">=90", 90), ("90+", 90), ("≥ 90", 90), ("<0.5", 0.5), ("90 or older", 90), ("８９．５", 89.5)],
)
def test_a_feature_takes_the_bound(text, value):
    assert cells.measure(text)[0] == value
    assert_read_alike(*(read(with_cells(DATA, "age", SOME, cell))[0] for cell in (text, value)))


def test_a_bound_gives_the_predictions_of_its_number():
    np.testing.assert_array_equal(*(gains(run(with_cells(DATA, "age", SOME, cell))[0]) for cell in ("> 89", 89)))


def test_a_clean_table_gets_no_warning():
    assert heard(rxspark.fit, DATA, configured({"current_treatment": "treatment"}, policy=RULE))[1] == ""
