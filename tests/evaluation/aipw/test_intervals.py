import numpy as np
import pytest
from evaluation.hand_built import endpoint, scored, untidy
from scipy import stats

from rxspark.evaluation.aipw.cv_variance import CrossFoldScores, CvVarianceInflation, DesignEfficiency
from rxspark.evaluation.aipw.intervals import AipwInterval, PlainGains, PlainInterval, PolicyGain
from rxspark.evaluation.aipw.scores import AipwScores, score


def test_the_interval_is_student_s_and_repeats_do_not_narrow_it():
    gains = PlainGains(np.arange(60), np.random.default_rng(0).normal(size=60))
    expected = tuple(stats.ttest_1samp(gains.gain, 0).confidence_interval())
    for estimate in map(PlainInterval(), (gains, PlainGains.joined([gains] * 5))):
        assert (estimate.gain_low, estimate.gain_high) == pytest.approx(expected)


def variance_by_patient(scores):
    """The blended variance from each patient's own covariance matrix."""
    patients, n = [scores.cluster == patient for patient in set(scores.cluster)], len(scores.cluster)

    def robust(values):
        return np.var([(values - values.mean())[rows].sum() for rows in patients], ddof=1) * len(patients) / n**2

    known = ~np.isnan(scores.residual)
    residual, cluster = scores.residual[known], scores.cluster[known]
    noise, same_patient = np.mean(residual**2), (cluster[:, None] == cluster) & ~np.eye(len(cluster), dtype=bool)
    correlation = np.outer(residual, residual)[same_patient].mean() / noise
    variances = noise * scores.relative_variance / scores.relative_variance[known].mean()
    errors = scores.riesz_weight * np.sqrt(variances)
    parts = np.array([errors[rows] @ np.where(np.eye(rows.sum()), 1, correlation) @ errors[rows] for rows in patients])
    freedom = 2 * parts.sum() ** 2 / (parts**2).sum() / (np.mean(residual**4) / noise**2 - 1)
    predicted = parts.sum() / n**2 + robust(scores.plug_in)
    return np.average([robust(scores.influence), predicted], weights=[freedom, 10]), len(patients)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_gain_is_that_of_the_formulas_written_out(seed):
    visits = untidy(seed)
    scores = score(visits.shift, visits.endpoint)
    estimate, counted = PolicyGain(1, inflation=1.5, uses=2)(scores), scores[scores.counted]
    variance, patients = variance_by_patient(counted)
    limits = stats.t.interval(0.95, patients - 1, -counted.influence.mean(), np.sqrt(1.5 * variance))
    assert (estimate.gain_low, estimate.gain_high) == pytest.approx(limits, rel=1e-12)
    assert estimate.effective_sample_size == pytest.approx(counted.weight.sum() ** 2 / (counted.weight**2).sum() / 2)


def outliers(rng, treatment):
    return rng.normal(size=len(treatment)) + 12 * ((rng.random(len(treatment)) < 0.01) - 0.01)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("noise", "visits_each"),
    [
        (outliers, 1),
        (lambda rng, treatment: rng.normal(size=len(treatment)) * (1 + (treatment == 0)), 1),
        (lambda rng, treatment: (rng.random(len(treatment)) < 0.03) - 0.03, 1),
        (lambda rng, treatment: rng.normal(size=len(treatment) // 4).repeat(4) + rng.normal(size=len(treatment)), 4),
    ],
    ids=["outliers", "unequal spread", "rare event", "repeated visits"],
)
def test_intervals_cover_where_a_few_heavy_visits_carry_the_estimate(noise, visits_each):
    rng, covered, share = np.random.default_rng(0), [], 0.06 * visits_each
    for _ in range(1000):
        treatment = (rng.random(1200 // visits_each) > share).repeat(visits_each) * 1
        cluster = np.arange(1200) // visits_each
        outcome = endpoint(treatment, noise(rng, treatment), [0, 0], [share, 1 - share], cluster=cluster)
        estimate = AipwInterval(1)(scored([1, 0], outcome))
        covered.append(estimate.gain_low < 0 < estimate.gain_high)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)


def test_a_change_that_no_visit_bears_out_is_not_certain():
    """By chance none of the 40 had the treatment, so the gain of 1 is the model's word alone."""
    outcome = endpoint([1] * 40, np.random.default_rng(0).normal(size=40), [-1, 0], [0.02, 0.98])
    assert AipwInterval(1)(scored([1, 0], outcome)).gain_low < 0


def test_without_residuals_only_the_model_s_predictions_vary():
    estimate = AipwInterval(-1)(scored([1, 0], endpoint([0, 1] * 2, [3, 1] * 2, [3, 1], [0.5, 0.5])))
    assert (estimate.gain, estimate.error) == pytest.approx((1, stats.sem([0, 2, 0, 2])))


def test_only_the_part_of_a_policy_that_may_be_noise_widens_its_interval():
    noise, other = np.random.default_rng(0).normal(size=(2, 2000))

    def inflation(influence, cross_fold, unlearned=0 * noise):
        return CvVarianceInflation(1)(CrossFoldScores(np.arange(2000), influence, cross_fold, unlearned))

    assert inflation(noise + 1, noise + 1) == 1  # a clear gain, and the splits agree
    assert inflation(noise + 1, other + 1) == 1.75  # they disagree
    assert inflation(noise + 1, noise / 2) == pytest.approx(1 + 0.75 / 4)  # in a quarter of the variance
    assert inflation(noise, noise) > 1.6  # they may agree by chance
    assert inflation(noise, noise, noise) == 1  # nothing was learned
    assert inflation(noise, np.nan * noise) == 1  # there is no other split


def test_a_trial_is_even_and_one_heavy_visit_is_not():
    assert DesignEfficiency()(endpoint([0, 1, 1, 1], [0] * 4, [0, 0], [0.25, 0.75])) == pytest.approx(1)
    uneven = endpoint([0, 0, 0], [0, 0, np.nan], [0, 0], [[1, 0], [0.1, 0.9], [0.5, 0.5]])
    assert DesignEfficiency()(uneven) == pytest.approx(11**2 / 2 / 101)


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
    estimate = PolicyGain(1)(
        AipwScores(*[np.arange(patients)] * 2, *[ones] * 5, weight * ones, clipped * ones / 10, ones / 10)
    )
    assert note in estimate.note and np.isnan(estimate.gain)
