from dataclasses import replace

import numpy as np
import pytest

from rxspark.method.encoding import Category, Encoder, learn_numbers, summarise


def encode(category, labels):
    features, new = Encoder((), (category,)).transform(np.empty((len(labels), 0)), np.array(labels, object)[:, None])
    dimensions = category.dimensions
    return (features * [d.scale for d in dimensions] + [d.center for d in dimensions]).round(9).tolist(), new[:, 0]


def test_batches_combine_to_the_overall_mean_and_deviation():
    values = np.random.default_rng(0).normal(1e6, 3, (90, 1))
    values[::7] = np.nan
    (number,) = learn_numbers({"a": "numeric"}, [summarise(part) for part in np.split(values, [10, 50])])
    assert number.center == pytest.approx(np.nanmean(values), rel=1e-14)
    assert number.scale == pytest.approx(np.nanstd(values), rel=1e-9)


def test_gaps_take_the_median_and_constant_or_empty_columns_stay_zero():
    values = np.array([[1, 0.1, np.nan], [2, 0.1, np.nan], [9, 0.1, np.nan], [np.nan, 0.1, np.nan]])
    encoder = Encoder(learn_numbers(dict.fromkeys("abc", "numeric"), [summarise(values)]), ())
    features, _ = encoder.transform(values, np.empty((4, 0), object))
    assert features[3, 0] == features[1, 0] == pytest.approx((2 - 4) / np.std([1, 2, 9]))
    assert not features[:, 1:].any()


def test_rare_and_new_levels_are_pooled_and_spellings_merged():
    category = Category.learn("race", {"White": 40, "white": 10, "Black": 45, "x": 3, "y": 2}, 10)
    assert [d.name for d in category.dimensions] == ["race=Black", "race=White", "race=(rare)"]
    values, new = encode(category, ["WHITE", "x", "z", None])
    assert values == [[0, 1, 0], [0, 0, 1], [0, 0, 1], [0.45, 0.5, 0.05]]
    assert new.tolist() == [False, False, True, False]


def test_two_levels_take_one_dimension_and_a_new_level_is_neutral():
    values, new = encode(Category.learn("sex", {"F": 75, "M": 25}, 10), ["F", "M", "X"])
    assert values == [[0], [1], [0.25]]
    assert new.tolist() == [False, False, True]


@pytest.mark.parametrize("counts", [{}, {"a": 50}, {"a": 1, "b": 1}])
def test_a_column_that_says_nothing_takes_no_dimension(counts):
    assert encode(Category.learn("c", counts, 10), ["a", None])[0] == [[], []]


@pytest.mark.parametrize("strays", [[], [75], [999] * 6, [-99, 999]])
def test_strays_in_training_do_not_hide_another_unit(strays):
    values = np.append(np.random.default_rng(0).gamma(4, 0.8, 300) + 4.5, strays)
    low, high = learn_numbers({"hba1c": "numeric"}, [summarise(values[:, None])])[0].limits
    assert 1 < low < 4 and 15 < high < 25


def test_a_long_tail_and_a_rare_flag_are_in_range():
    rng = np.random.default_rng(0)
    values = np.column_stack([rng.lognormal(0, 0.8, 5000), rng.random(5000) < 0.012])
    numbers = learn_numbers({"creatinine": "numeric", "flag": "numeric"}, [summarise(values)])
    for stored in (numbers, tuple(replace(number, low=None, high=None) for number in numbers)):
        encoder = Encoder(stored, ())
        assert encoder.out_of_range(encoder.transform(values, np.empty((5000, 0)))[0]).mean() < 0.002
