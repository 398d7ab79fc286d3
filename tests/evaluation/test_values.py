import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import ttest_1samp

from rxspark.api import as_table
from rxspark.config import as_config
from rxspark.evaluation.aipw.intervals import estimate, interval, noise_inflation, plain_interval
from rxspark.evaluation.aipw.scores import AipwScores, Endpoint, PolicyShift, score
from rxspark.evaluation.design.privacy import suppressed
from rxspark.evaluation.design.sample import Sample, is_held_out, is_test
from rxspark.evaluation.diagnostics.descriptive import subgroup_levels
from rxspark.evaluation.nuisance.models import assemble, fit_nuisance
from rxspark.evaluation.population.selection import select
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.runtime.journal import Journal


def target(given, observed, expected, propensity, known=1.0):
    """The same models for every visit."""
    ones = np.ones((len(given), len(propensity)))
    models = expected * ones, known * ones, propensity * ones, ones
    return Endpoint(np.array(given), np.array(observed, float), *models, ones[:, 0] > 0, ones[:, 0])


def scored(probabilities, own):
    return score(
        PolicyShift.from_probabilities(np.broadcast_to(probabilities, own.propensity.shape), own.given, own.propensity),
        own,
    )


def test_a_score_by_hand():
    scores = scored([0.5, 0.5], target([0], [6], [5, 7], [0.25, 0.75]))
    # 0.5·5 + 0.5·7 + (0.5 / 0.25)·(6 − 5), less the observed 6
    assert (scores.difference[0], scores.weight[0]) == (2, 2)


@given(st.integers(0, 10_000), st.sampled_from(["weights", "outcome"]))
def test_either_model_may_be_wrong(seed, wrong):
    """One kind of patient, with each treatment once with an outcome and once without, so that the mean is a sum."""
    rng = np.random.default_rng(seed)
    chances, believed = 0.1 + 0.7 * rng.dirichlet(np.ones(3), 2)
    (truth, guess), (followed, supposed) = rng.normal(size=(2, 3)), rng.uniform(0.2, 1, (2, 3))
    models = (truth, believed, supposed) if wrong == "weights" else (guess, chances, followed)
    own = target([0, 1, 2] * 2, [*truth, *[np.nan] * 3], *models)
    moves, shares = rng.dirichlet(np.ones(3), 3), np.append(chances * followed, chances * (1 - followed))

    assert shares @ scored(moves[0], own).difference == pytest.approx((moves[0] - chances) @ truth)
    modified = score(PolicyShift.modifying(lambda start: moves[[start] * 6], own.given, own.propensity), own)
    assert shares @ modified.difference == pytest.approx((chances @ moves - chances) @ truth)


def test_keeping_the_treatment_given_gains_exactly_nothing():
    own = target([0, 1], [3, 4], [1, 1], [1e-9, 1])
    assert not score(
        PolicyShift.modifying(lambda start: np.eye(2)[[start] * 2], own.given, own.propensity), own
    ).difference.any()


def test_the_interval_is_student_s_and_repeats_do_not_narrow_it():
    gains = np.random.default_rng(0).normal(size=60)
    expected = tuple(ttest_1samp(gains, 0).confidence_interval())
    for found in (plain_interval(gains, np.arange(60)), plain_interval(np.tile(gains, 5), np.tile(np.arange(60), 5))):
        assert (found.gain_low, found.gain_high) == pytest.approx(expected)


def outliers(rng, given):
    return rng.normal(size=len(given)) + 12 * ((rng.random(len(given)) < 0.01) - 0.01)


@pytest.mark.parametrize(
    ("noise", "visits_each"),
    [
        (outliers, 1),
        (lambda rng, given: rng.normal(size=len(given)) * (1 + (given == 0)), 1),
        (lambda rng, given: (rng.random(len(given)) < 0.03) - 0.03, 1),
        (lambda rng, given: rng.normal(size=len(given) // 4).repeat(4) + rng.normal(size=len(given)), 4),
    ],
    ids=["outliers", "unequal spread", "rare event", "repeated visits"],
)
def test_intervals_cover_where_a_few_heavy_visits_carry_the_estimate(noise, visits_each):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        given = (rng.random(1200 // visits_each) > 0.06 * visits_each).repeat(visits_each) * 1
        own = target(given, noise(rng, given), [0, 0], [0.06 * visits_each, 1 - 0.06 * visits_each])
        found = interval(scored([1, 0], own), np.arange(1200) // visits_each, 1)
        covered.append(found.gain_low < 0 < found.gain_high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_a_change_that_no_visit_bears_out_is_not_certain():
    """By chance none of the 40 had the treatment, so the gain of 1 is the model's word alone."""
    own = target([1] * 40, np.random.default_rng(0).normal(size=40), [-1, 0], [0.02, 0.98])
    assert interval(scored([1, 0], own), np.arange(40), 1).gain_low < 0


def test_only_the_part_of_a_policy_that_may_be_noise_widens_its_interval():
    noise, other = np.random.default_rng(0).normal(size=(2, 2000))
    nothing, patients = np.zeros(2000), np.arange(2000)
    assert noise_inflation(noise + 1, noise + 1, nothing, patients, 1) == 1  # a clear gain, and the splits agree
    assert noise_inflation(noise + 1, other + 1, nothing, patients, 1) == 1.75  # they disagree
    assert noise_inflation(noise, noise, nothing, patients, 1) > 1.6  # they may agree by chance
    assert noise_inflation(noise, noise, noise, patients, 1) == 1  # nothing was learned


@pytest.mark.parametrize(
    ("patients", "weight", "clipped", "note"),
    [
        (49, 1, 0, "fewer than 50 test patients"),
        (99, 1, 0.2, "no overlap: 20%"),
        (99, np.arange(99) < 20, 0, "fewer than 30"),
    ],
)
def test_thin_evidence_gets_a_note_in_place_of_a_number(patients, weight, clipped, note):
    ones = np.ones(patients)
    found = estimate(AipwScores(*[ones] * 5, weight * ones, clipped * ones / 10, ones / 10), np.arange(patients), 1)
    assert note in found.note and np.isnan(found.gain)


@given(st.integers(0, 10_000))
def test_no_patient_is_on_both_sides_of_a_split(seed):
    patients = np.random.default_rng(seed).integers(-(2**63), 2**63 - 1, 1000).repeat(3)
    tests = np.array([is_test(patients, repetition, seed) for repetition in range(10)])
    for test in (*tests, is_held_out(patients, seed)):
        assert not set(patients[test]) & set(patients[~test])
        assert test.mean() == pytest.approx(0.2, abs=0.06)
    assert (tests[:5].sum(axis=0) == 1).all() and (tests[0] != tests[5]).any()


def test_small_counts_are_hidden_and_cannot_be_worked_out():
    shown = suppressed(np.array([[50, 10, 11, 30], [50, 0, 3, 30], [50, 20, 11, 30]]))
    assert np.isnan(shown).tolist() == [[0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0]]


def test_subgroups_are_quartiles_or_common_levels():
    ages = subgroup_levels(np.array([*map(str, range(101)), None], object), np.arange(102))
    assert {label: rows.sum() for label, rows in ages.items()} == {
        "up to 25": 26, "over 25 to 50": 25, "over 50 to 75": 25, "over 75": 25, "(missing)": 1,
    }  # fmt: skip
    assert list(subgroup_levels(np.array(["F"] * 20 + ["f", "Jane Roe"], object), np.arange(22))) == ["F", "(rare)"]


def estimated(X, given, outcome, probabilities):
    """A fixed policy's gain, with both models cross-fitted."""
    data = pd.DataFrame(X).assign(id=range(len(X)), treatment=given, future_outcome=outcome)
    config = as_config({"columns": {"visit_id": "id", "features": list(range(X.shape[1]))}})
    selection = select(InMemory(), as_table(data, config), config, Journal())
    study, sample = selection.study, Sample.from_rows(selection.study, selection.visits)
    nuisance = assemble(study, sample, [fit_nuisance(study, sample, fold) for fold in range(5)])
    return estimate(scored(probabilities, nuisance.outcome(study, sample)), sample.patient, 1)


@pytest.mark.parametrize("severity", [lambda X: X[:, 0] * X[:, 1], lambda X: X[:, 0] ** 2 - 1], ids=["product", "U"])
def test_nonlinear_confounding_is_not_taken_for_a_gain(severity):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6))
    given = (rng.random(4000) < 0.1 + 0.8 * expit(2 * severity(X))) * 1
    found = estimated(X, given, severity(X) + rng.normal(size=4000), np.tile([1.0, 0.0], (4000, 1)))
    assert found.gain_low < 0 < found.gain_high < 0.25  # unadjusted, A seems to gain 0.4


def test_a_few_patients_outside_the_overlap_are_not_lost_among_the_unchanged():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6))
    X[:, 0] = frail = rng.random(4000) < 0.08
    given = (~frail & (rng.random(4000) < 0.93)) * 1
    assert "no overlap" in estimated(X, given, rng.normal(size=4000) - given, np.tile([0.0, 1.0], (4000, 1))).note
