import numpy as np
import pytest
from scipy.special import expit

from rxspark.intake.outcomes import KINDS
from rxspark.method.models import Covariates
from rxspark.method.moves.positivity import fit_move_support, stretch
from rxspark.method.moves.propensity import PropensityData, StratifiedPropensity
from rxspark.method.moves.r_learner import fit_move_effects
from rxspark.method.pooled.learning import fit_pooled
from rxspark.method.pooled.wls_data import WlsData

N = 4000
RNG = np.random.default_rng(0)
X, NOISE, DRAW = RNG.normal(size=(N, 3)), RNG.normal(size=N), RNG.random(N)
# The treatments are a, b, c, a+d, b+d and c+d.
WITH_D = np.column_stack([np.tile(np.eye(3), (2, 1)), np.repeat([0, 1], 3)])


def problem(group, outcome, current=None, classes=None, patients=None):
    patients = np.arange(N) if patients is None else patients
    return WlsData.from_visits(X, patients, group * 1, outcome, np.eye(2) if classes is None else classes, current)


def effects(visits, current, kind="continuous"):
    learned = fit_pooled(visits, KINDS[kind].link, KINDS[kind]().is_robust)
    return fit_move_effects(visits, learned).at(learned.shared.scores(X, current)[0], current)


def moves(counts, classes):
    visits = problem(np.zeros(N, int), NOISE, np.zeros(N, int), classes)
    return np.array(fit_move_support(visits, np.vstack([np.zeros(len(counts), int), counts])).seen)


def test_in_a_trial_it_is_the_difference_of_means_with_its_standard_error():
    given = DRAW < 0.3
    outcome = 0.4 * given + NOISE
    change, error = (np.median(own[:, 1]) for own in effects(problem(given, outcome), np.zeros(N, int)))
    assert change == pytest.approx(outcome[given].mean() - outcome[~given].mean(), abs=0.01)
    assert error == pytest.approx(np.sqrt(1 / given.sum() + 1 / (~given).sum()), rel=0.15)


def test_repeating_a_patient_s_visit_adds_no_certainty():
    rows = np.arange(N) % 800
    visits = WlsData.from_visits(X[rows], rows, (DRAW[rows] < 0.5) * 1, NOISE[rows], np.eye(2))
    assert np.median(effects(visits, np.zeros(N, int))[1][:, 1]) == pytest.approx(np.sqrt(4 / 800), rel=0.2)


def test_those_who_started_a_drug_are_no_evidence_for_stopping_it():
    current = np.arange(N) % 2
    given = np.where(current, DRAW > 0.015, DRAW < 0.5)
    change, error = effects(problem(given, 0.3 * given + NOISE, current), current)
    assert np.median(change[::2, 1] / error[::2, 1]) > 5
    stoppers = (current & ~given).sum()
    assert np.median(error[1::2, 0]) > 0.9 / np.sqrt(stoppers)


def test_moves_that_add_the_same_class_share_evidence():
    current = np.arange(N) % 3
    adds = np.array([0.4, 0.4, 0.003])[current] > DRAW
    change, error = effects(problem(current + 3 * adds, NOISE - adds, current, WITH_D), current)
    assert 0 < (adds & (current == 2)).sum() < 8
    assert np.median(change[2::3, 5]) == pytest.approx(-1, abs=0.2) and np.median(error[2::3, 5]) < 0.25


def test_a_few_movers_without_an_event_prove_nothing():
    current, given = np.zeros(N, int), np.arange(N) < 25
    outcome = (DRAW < 0.05) * ~given * 1.0
    change, error = effects(problem(given, outcome, current), current, "binary")
    assert (-change[:, 1] / error[:, 1]).max() < 1.6


def test_an_error_in_the_prognosis_does_not_pass_for_an_effect():
    """The shared model is made to know nothing of a curved confounder, and to credit the treatment with it."""
    given = expit(2 * np.abs(X[:, 0]) - 1.5) > DRAW
    visits = problem(given, 2 * np.abs(X[:, 0]) + NOISE)
    learned = fit_pooled(WlsData.from_visits(X[:, 1:], visits.patients, visits.group, visits.residuals, np.eye(2)))
    assert np.diff(learned.scores).mean() > 0.6
    change, error = fit_move_effects(visits, learned).at(learned.scores, np.zeros(N, int))
    assert abs(np.median(change[:, 1])) < 2 * np.median(error[:, 1]) < 0.15


def test_propensities_find_a_threshold_in_prescribing():
    current = np.arange(N) % 2
    truth = np.where(current, 0.9, np.where(X[:, 2] > 0.7, 0.6, 0.05))
    model = StratifiedPropensity.fit(PropensityData(problem(truth > DRAW, NOISE, current), X[:, 0]))
    chances = model.predict_proba(Covariates(X, current, prognosis=X[:, 0]))
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert np.abs(chances[:, 1] - truth).mean() < 0.04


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
    given = current ^ (np.where(current, 0.3, np.select([X[:, 0] > 1, X[:, 0] < -1], [0, 1], 0.4)) > DRAW)
    counts = np.array([[0, 0], *(np.bincount(given[current == own]) for own in (0, 1))])
    found = fit_move_support(problem(given, NOISE, current), counts)
    rates = found.relative_rates(X, current)
    supported = found.supported(rates, current)[np.arange(N), 1 - current]
    unseen, seen = (current == 0) & (np.abs(X[:, 0]) > 1.1), (current == 1) | (np.abs(X[:, 0]) < 0.9)
    assert not supported[unseen].any() and supported[seen].all()
    assert stretch(rates)[unseen].max(axis=1).min() > 5 and stretch(rates)[seen].max() == 1
