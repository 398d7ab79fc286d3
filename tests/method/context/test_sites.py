import numpy as np
import pytest
from scipy.special import expit

from rxspark.method.context.sites import Sites, levels_are_clusters
from rxspark.method.links import Link
from rxspark.method.moves.r_learner import fit_move_effects
from rxspark.method.pooled.wls_data import WlsData

N, RNG = 3000, np.random.default_rng(0)
SITE, NOISE, CHANCE, QUALITY = RNG.integers(0, 150, N), RNG.normal(size=N), RNG.random(N), RNG.normal(size=150)
TREATMENT = np.less(CHANCE, expit(1.5 * QUALITY[SITE])) * 1


def sites_of(site=SITE, treatment=TREATMENT):
    return Sites.from_visits(site.astype(str), np.arange(len(site)), treatment)


def effect(treatment, outcome, sites):
    visits = WlsData.from_visits(np.zeros((N, 1)), np.arange(N), treatment, outcome, np.eye(2))
    effects = fit_move_effects(visits, np.zeros((N, 2)), Link.IDENTITY, np.full((N, 2), 0.5), sites)
    return effects.level[0][1], effects.level_error[0][1]


def test_spellings_merge_and_a_lone_patient_has_no_site():
    sites = Sites.from_visits(["Leeds", "leeds ", "York", "York", None], np.array([1, 2, 3, 3, 4]), np.arange(5) % 2)
    assert len(sites.names) == 2 and sites.site.tolist() == [1, 1, 0, 0, 0]


def test_what_a_patient_learns_of_her_site_comes_from_the_others():
    sites = Sites(("a", "b"), np.array([0, 0, 0, 0, 1]), np.array([7, 7, 8, 9, 5]))
    assert sites.others_mean(np.array([100, 100, 2, 4, 50.0])).tolist() == [3, 3, 68, 202 / 3, 0]


def test_sites_are_the_clusters_if_they_are_many_or_choose_the_treatment():
    kinds = sites_of(), sites_of(SITE % 4), sites_of(SITE % 4, SITE % 2)
    assert [(own.are_clusters, own.compare_within) for own in kinds] == [(True, True), (False, True), (True, False)]


def test_the_effect_within_sites_is_that_of_least_squares_with_a_dummy_for_each():
    outcome = 0.1 * TREATMENT - QUALITY[SITE] + NOISE
    by_dummies = np.linalg.lstsq(np.column_stack([TREATMENT, np.eye(150)[SITE]]), outcome, rcond=None)[0][0]
    assert effect(TREATMENT, outcome, sites_of())[0] == pytest.approx(by_dummies, abs=1e-3)
    assert effect(TREATMENT, outcome, None)[0] < -0.5


def test_where_whole_sites_choose_the_error_is_that_of_the_sites_means():
    treatment, outcome = SITE % 2, QUALITY[SITE] + NOISE
    of_means = np.std(np.bincount(SITE, outcome) / np.bincount(SITE)) * np.sqrt(4 / 150)
    assert effect(treatment, outcome, sites_of(SITE, treatment))[1] == pytest.approx(of_means, rel=0.15)


def test_random_intercepts_are_shrunk_by_the_ratio_of_the_variances():
    sites = sites_of()
    truth = 0.3 * QUALITY[np.array(sites.names, int)]
    intercepts, _ = sites.random_intercepts(truth[sites.site] + NOISE, np.ones(N))
    assert np.polyfit(intercepts, truth, 1)[0] == pytest.approx(1, abs=0.2)


def test_habits_are_learned_only_where_sites_have_them():
    even, none = np.full((N, 2), 0.5), np.full(N, -1)
    assert np.corrcoef(sites_of().with_habits(even, TREATMENT, none)[:, 1], QUALITY[SITE])[0, 1] > 0.85
    assert sites_of().with_habits(even, (CHANCE < 0.5) * 1, none) is even


def test_codes_jump_from_level_to_level_and_measurements_do_not():
    assert levels_are_clusters(SITE, np.column_stack([QUALITY[SITE] + NOISE, TREATMENT]))
    assert not levels_are_clusters(SITE, np.column_stack([SITE / 30 + NOISE, (SITE > 65) & (CHANCE < 0.9)]))
