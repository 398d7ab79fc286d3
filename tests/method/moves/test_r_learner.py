from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from rxspark.method.links import Link
from rxspark.method.models import Covariates
from rxspark.method.moves.propensity import PropensityData, fitted_propensity
from rxspark.method.moves.r_learner import fit_move_effects
from rxspark.method.pooled.learning import fit_pooled
from rxspark.method.pooled.wls_data import WlsData

N = 4000
RNG = np.random.default_rng(0)
X, NOISE, DRAW = RNG.normal(size=(N, 3)), RNG.normal(size=N), RNG.random(N)
# The treatments are a, b, c, a+d, b+d and c+d.
WITH_D = np.column_stack([np.tile(np.eye(3), (2, 1)), np.repeat([0, 1], 3)])


def visits_with(group, outcome, current=None, classes=None):
    classes = np.eye(2) if classes is None else classes
    return WlsData.from_visits(X, np.arange(N), group * 1, outcome, classes, current)


def move_effects(visits, cross_fit):
    shared = cross_fit.shared
    propensity = fitted_propensity(PropensityData(visits, cross_fit.scores.mean(axis=1), shared.interactions.terms))
    return fit_move_effects(replace(visits, residuals=cross_fit.outcome), cross_fit.scores, shared.link, propensity)


def effects(visits, current, link=Link.IDENTITY):
    cross_fit = fit_pooled(visits, link, robust=link is Link.IDENTITY)
    return move_effects(visits, cross_fit).at(cross_fit.shared.scores(Covariates(X, current))[0], current)


def test_in_a_trial_it_is_the_difference_of_means_with_its_standard_error():
    treatment = DRAW < 0.3
    outcome = 0.4 * treatment + NOISE
    change, error = (np.median(part[:, 1]) for part in effects(visits_with(treatment, outcome), np.zeros(N, int)))
    assert change == pytest.approx(outcome[treatment].mean() - outcome[~treatment].mean(), abs=0.01)
    assert error == pytest.approx(np.sqrt(1 / treatment.sum() + 1 / (~treatment).sum()), rel=0.15)


def test_repeating_a_patient_s_visit_adds_no_certainty():
    rows = np.arange(N) % 800
    visits = WlsData.from_visits(X[rows], rows, (DRAW[rows] < 0.5) * 1, NOISE[rows], np.eye(2))
    assert np.median(effects(visits, np.zeros(N, int))[1][:, 1]) == pytest.approx(np.sqrt(4 / 800), rel=0.2)


def test_those_who_started_a_drug_are_no_evidence_for_stopping_it():
    current = np.arange(N) % 2
    treatment = np.where(current, DRAW > 0.015, DRAW < 0.5)
    change, error = effects(visits_with(treatment, 0.3 * treatment + NOISE, current), current)
    assert np.median(change[::2, 1] / error[::2, 1]) > 5
    stoppers = (current & ~treatment).sum()
    assert np.median(error[1::2, 0]) > 0.9 / np.sqrt(stoppers)


def test_moves_that_add_the_same_class_share_evidence():
    current = np.arange(N) % 3
    adds = np.array([0.4, 0.4, 0.003])[current] > DRAW
    change, error = effects(visits_with(current + 3 * adds, NOISE - adds, current, WITH_D), current)
    assert 0 < (adds & (current == 2)).sum() < 8
    assert np.median(change[2::3, 5]) == pytest.approx(-1, abs=0.2) and np.median(error[2::3, 5]) < 0.25


def test_a_few_movers_without_an_event_prove_nothing():
    current, treatment = np.zeros(N, int), np.arange(N) < 25
    outcome = (DRAW < 0.05) * ~treatment * 1.0
    change, error = effects(visits_with(treatment, outcome, current), current, Link.LOGIT)
    assert (-change[:, 1] / error[:, 1]).max() < 1.6


def test_an_error_in_the_prognosis_does_not_pass_for_an_effect():
    """The pooled model is made to know nothing of a curved confounder, and to credit the treatment with it."""
    treatment = expit(2 * np.abs(X[:, 0]) - 1.5) > DRAW
    visits = visits_with(treatment, 2 * np.abs(X[:, 0]) + NOISE)
    cross_fit = fit_pooled(WlsData.from_visits(X[:, 1:], visits.patients, visits.group, visits.residuals, np.eye(2)))
    assert np.diff(cross_fit.scores).mean() > 0.6
    change, error = move_effects(visits, cross_fit).at(cross_fit.scores, np.zeros(N, int))
    assert abs(np.median(change[:, 1])) < 2 * np.median(error[:, 1]) < 0.15
