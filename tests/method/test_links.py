import numpy as np
import pytest
from scipy import stats

from rxspark.method.links import Link

SCORES = np.linspace(-3, 3, 13)
LOG_LIKELIHOODS = {Link.IDENTITY: stats.norm.logpdf, Link.LOGIT: stats.bernoulli.logpmf, Link.LOG: stats.poisson.logpmf}
VARIANCES = {Link.IDENTITY: stats.norm.var, Link.LOGIT: stats.bernoulli.var, Link.LOG: stats.poisson.var}


@pytest.mark.parametrize(
    ("link", "mean", "score"), [(Link.IDENTITY, -2, -2), (Link.LOGIT, 0.75, np.log(3)), (Link.LOG, np.e, 1)]
)
def test_the_link_and_its_inverse_by_hand(link, mean, score):
    assert link.score(mean) == pytest.approx(score)
    assert link.mean(np.array([score])) == pytest.approx([mean])


@pytest.mark.parametrize("link", Link)
def test_the_slope_is_the_derivative_of_the_mean_and_the_family_s_variance(link):
    mean = link.mean(SCORES)
    np.testing.assert_allclose(link.slope(mean), (link.mean(SCORES + 1e-5) - link.mean(SCORES - 1e-5)) / 2e-5, 1e-8)
    np.testing.assert_allclose(link.slope(mean), VARIANCES[link](mean))


@pytest.mark.parametrize("link", Link)
@pytest.mark.parametrize("outcome", [0, 1])
def test_half_the_deviance_falls_as_the_log_likelihood_rises(link, outcome):
    log_likelihood = LOG_LIKELIHOODS[link](outcome, link.mean(SCORES))
    np.testing.assert_allclose(np.diff(link.half_deviance(SCORES, outcome)), -np.diff(log_likelihood))


@pytest.mark.parametrize("link", Link)
def test_extreme_scores_do_not_overflow(link):
    scores = np.array([-1e6, 1e6])
    assert np.isfinite([link.mean(scores) ** 2, link.half_deviance(scores, np.ones(2))]).all()
