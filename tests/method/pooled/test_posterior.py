import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rxspark.method.pooled.posterior import Posterior

N = 3000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(N, 8)), RNG.normal(0, 0.5, N)


def test_the_posterior_is_that_of_bayesian_regression():
    design, outcome = X[:200, :5], X[:200, 0] + NOISE[:200]
    outcome /= np.sqrt(np.mean(outcome**2))
    posterior = Posterior(design.T @ design, outcome @ design, 200, np.array([0, 1, 1, 2, 2]), np.zeros(3, int))
    prior = np.diag(posterior.scales**2)
    marginal = design @ prior @ design.T + posterior.noise * np.eye(200)
    np.testing.assert_allclose(posterior.mean, prior @ design.T @ np.linalg.solve(marginal, outcome), atol=1e-9)
    assert posterior.evidence == pytest.approx(
        multivariate_normal(cov=marginal).logpdf(outcome) + 100 * np.log(2 * np.pi)
    )
    covariance = prior - prior @ design.T @ np.linalg.solve(marginal, design @ prior)
    np.testing.assert_allclose(posterior.departures(20_000).std(axis=0), np.sqrt(covariance.diagonal()), rtol=0.03)
    assert posterior.scales[0] > 5 * posterior.scales[1:].max()
