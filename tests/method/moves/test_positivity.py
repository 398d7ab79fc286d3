import numpy as np

from rxspark.method.moves.positivity import changes, error_inflation, fit_move_support
from rxspark.method.pooled.wls_data import WlsData

N = 4000
RNG = np.random.default_rng(0)
X, NOISE, DRAW = RNG.normal(size=(N, 3)), RNG.normal(size=N), RNG.random(N)
# The treatments are a, b, c, a+d, b+d and c+d.
WITH_D = np.column_stack([np.tile(np.eye(3), (2, 1)), np.repeat([0, 1], 3)])


def moves(counts, classes):
    visits = WlsData.from_visits(X, np.arange(N), np.zeros(N, int), NOISE, classes, np.zeros(N, int))
    return np.array(fit_move_support(visits, np.vstack([np.zeros(len(counts), int), counts])).seen)


def test_the_floor_on_a_move_scales_with_the_choice():
    counts = np.diag([5000, 5000, 100, 50, 50, 0])
    counts[0, 3], counts[1, 4], counts[2, 5], counts[3, 0], counts[5, 2] = 200, 3, 3, 3, 40
    seen = moves(counts, WITH_D)
    assert seen[0, 3] and seen[2, 5] and seen[3, 0]
    assert not seen[1, 4], "three of 5,000 may be errors"
    assert not seen[5, 2], "nobody stayed"
    counts[5, 2] = 0
    assert not moves(counts, WITH_D)[3, 0], "only three ever stopped d"
    assert not seen[4, 1] and not seen[0, 4]


def test_support_and_standard_errors_follow_who_made_the_move():
    current = np.arange(N) % 2
    treatment = current ^ (np.where(current, 0.3, np.select([X[:, 0] > 1, X[:, 0] < -1], [0, 1], 0.4)) > DRAW)
    counts = np.array([[0, 0], *(np.bincount(treatment[current == stratum]) for stratum in (0, 1))])
    support = fit_move_support(WlsData.from_visits(X, np.arange(N), treatment, NOISE, np.eye(2), current), counts)
    rates = support.relative_rates(X, current)
    supported = support.supported(rates, current)[np.arange(N), 1 - current]
    unseen, seen = (current == 0) & (np.abs(X[:, 0]) > 1.1), (current == 1) | (np.abs(X[:, 0]) < 0.9)
    assert not supported[unseen].any() and supported[seen].all()
    assert error_inflation(rates)[unseen].max(axis=1).min() > 5 and error_inflation(rates)[seen].max() == 1


def test_a_move_is_the_classes_that_it_starts_and_stops():
    assert changes(WITH_D, 0, 4) == [("stop", 0, 0), ("start", 1, 0), ("start", 3, 0)]
    assert changes(WITH_D, None, 2) == [("start", 2, 0)]
    assert changes(WITH_D, 2, 2) == []
    assert changes(np.ones((2, 1)), 0, 1) == [("swap", 0, 1)], "two doses of one class"
