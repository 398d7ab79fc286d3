import numpy as np
import pytest
from evaluation.clinics import out_of_fold, sampled
from evaluation.hand_built import endpoint, scored, under
from worlds import clinic

from rxspark.evaluation.diagnostics.covariates import NamedCovariates
from rxspark.evaluation.diagnostics.sensitivity import BiasScale, LossExposures, robustness_value, strongest_feature


def test_the_bias_scale_of_a_contrast_by_hand():
    outcome = endpoint([0, 1, 1, 1], [2, -2, 2, -2], [0, 0], [0.25, 0.75])
    contrast = scored([1, 0], outcome) - scored([0, 1], outcome)
    assert BiasScale()(contrast) == pytest.approx(2 * np.sqrt(1 / 0.25 + 1 / 0.75))


def test_at_the_robustness_value_the_bias_is_the_whole_gain():
    strength = robustness_value(0.7, 3.0)
    assert 3 * strength / np.sqrt(1 - strength) == pytest.approx(0.7)
    assert (robustness_value(-1, 3), robustness_value(1, 0)) == (0, 1)


def test_the_exposure_to_loss_by_hand():
    """Of four survivors, one was lost on the recommended treatment and two on the other."""
    outcome = endpoint([0, 0, 1, 1, 0], [1, *[np.nan] * 4], [0, 0], [0.5, 0.5], counted=np.arange(5) < 4)
    assert LossExposures()(under([1, 0], outcome)) == (1 / 4, 3 / 4)


def test_a_measured_confounder_is_the_strongest_feature_with_its_true_shares():
    features = {"features": ["weight", "before", "frailty"]}
    study, sample, data = sampled(clinic(6000, hidden=0.8), features)
    feature = strongest_feature(out_of_fold(study, sample, data), NamedCovariates.from_sample(study, sample))
    within = data["frailty"].groupby(data["treatment"]).var().mean()
    shares = within / (within + 4), 1 - 1 / ((1 - data["chance"]) / data["chance"]).mean()
    assert feature.name == "frailty"
    assert (feature.outcome_share, feature.treatment_share) == pytest.approx(shares, abs=0.05)
