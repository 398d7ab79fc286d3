import numpy as np
import pytest

from rxspark.method.histogram import Histogram
from rxspark.method.outliers import is_split, outlier_bounds

HONEST = {
    "weight": lambda rng, n: rng.lognormal(4.35, 0.22, n).round(1),
    "triglycerides": lambda rng, n: rng.lognormal(4.9, 0.6, n).round(),
    "crp": lambda rng, n: rng.lognormal(1, 1.3, n).round(1),
    "costs": lambda rng, n: rng.lognormal(7, 2, n).round(2),
    "pareto": lambda rng, n: rng.pareto(1.2, n),
    "heavy on both sides": lambda rng, n: rng.standard_t(3, n),
    "rare flag": lambda rng, n: (rng.random(n) < 0.005) * 1.0,
    "mostly zero": lambda rng, n: (rng.random(n) < 0.03) * rng.lognormal(6, 1.5, n),
    "admissions": lambda rng, n: rng.negative_binomial(0.15, 0.3, n) * 1.0,
    "dose": lambda rng, n: rng.choice([0, 2.5, 5, 10, 40, 80], n, p=[0.7, 0.1, 0.1, 0.08, 0.015, 0.005]),
    "creatinine with dialysis": lambda rng, n: np.where(
        rng.random(n) < 0.02, rng.uniform(2, 11, n), rng.lognormal(0, 0.25, n)
    ),
}


def is_outlier(values):
    low, high = outlier_bounds(Histogram.from_values(values))
    return (values < low) | (values > high)


@pytest.mark.parametrize("name", HONEST)
@pytest.mark.parametrize("size", [100, 1000, pytest.param(20_000, marks=pytest.mark.lengthy)])
def test_honest_tails_survive(name, size):
    size = max(size, 600) if "dialysis" in name else size  # one or two among a hundred look just like errors
    assert sum(is_outlier(HONEST[name](np.random.default_rng(seed), size)).any() for seed in range(40)) <= 1


@pytest.mark.parametrize("name", ["weight", "triglycerides", "crp", "heavy on both sides", "admissions", "dose"])
@pytest.mark.parametrize("count", [1, 6, 30])
@pytest.mark.parametrize("value", [20240301, -1e9])
def test_a_date_in_a_column_is_an_outlier(name, count, value):
    values = HONEST[name](np.random.default_rng(0), 600)
    values[:count] = value
    assert np.flatnonzero(is_outlier(values)).tolist() == list(range(count))


def test_errors_of_every_size_leave_no_gap_and_are_still_found():
    rng = np.random.default_rng(0)
    values = rng.normal(80, 12, 50_000)
    values[:500] *= 10 ** rng.uniform(0, 6, 500)
    assert is_outlier(values)[values > 800].all() and not is_outlier(values)[500:].any()


def test_a_second_unit_in_a_long_tail_is_found_by_its_numbers():
    values = HONEST["crp"](np.random.default_rng(0), 5000)
    values[:50] *= 1000
    assert is_outlier(values)[:50].mean() > 0.8 and not is_outlier(values)[50:].any()


def test_two_units_split_a_column():
    metres = np.random.default_rng(0).normal(1.7, 0.1, 500)
    assert not is_split(Histogram.from_values(metres))
    assert is_split(Histogram.from_values(metres * np.repeat([1, 100], 250)))


def test_a_constant_column_has_no_bounds():
    assert outlier_bounds(Histogram.from_values(np.full(50, 3.0))) == (-np.inf, np.inf)
