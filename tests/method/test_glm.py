import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge

from rxspark.errors import RxSparkError
from rxspark.method import glm
from rxspark.method.links import Link
from rxspark.method.rlad.refits import WITHOUT_HELD_OUT, Chunk, RefitSpec, in_memory

N, PENALTY = 1500, 0.03
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 6)) + 0.3
SCORE = X[:, 0] - 0.5 * X[:, 1] - 2
OUTCOMES = {
    Link.LOGIT: (RNG.random(N) < expit(SCORE)) * 1.0,
    Link.LOG: RNG.poisson(np.exp(SCORE)) * 1.0,
    Link.IDENTITY: 1e4 * (SCORE + RNG.normal(size=N)),
}


def reference(link, rows):
    """scikit-learn's fit, with the penalty in its units. That is scaled by the whole group's mean."""
    outcome, mean = OUTCOMES[link][rows], OUTCOMES[link].mean()
    model = {
        Link.LOGIT: LogisticRegression(C=1 / (PENALTY * mean * (1 - mean) * len(outcome) or 1), tol=1e-10),
        Link.LOG: PoissonRegressor(alpha=PENALTY * mean, tol=1e-10),
        Link.IDENTITY: Ridge(PENALTY * len(outcome)),
    }[link].fit(X[rows], outcome)
    return np.append(model.coef_, model.intercept_)


def assert_near(fit, expected):
    np.testing.assert_allclose([*fit.coef, fit.intercept], expected, atol=3e-4 * np.abs(expected).max())


@pytest.mark.parametrize("link", OUTCOMES)
def test_the_fit_is_scikit_learn_s(link):
    assert_near(glm.fit_glm(X, OUTCOMES[link], PENALTY, link), reference(link, slice(None)))


@pytest.mark.parametrize("link", OUTCOMES)
@pytest.mark.parametrize("gradient", [glm.REFIT_GRADIENT, 1.0], ids=["together", "one by one"])
def test_refits_over_chunks_are_the_fits_to_their_rows(link, gradient, monkeypatch):
    monkeypatch.setattr(glm, "REFIT_GRADIENT", gradient)
    chunks = [Chunk(k, X[k::3], OUTCOMES[link][k::3], X[k::3, 5] > 1) for k in range(3)]
    spec = RefitSpec(range(WITHOUT_HELD_OUT, 4), N, 6, PENALTY, 0.8, seed=0)
    fits = glm.fit_glm_subsets(in_memory(chunks), spec, link)
    order = np.concatenate([np.arange(N)[k::3] for k in range(3)])
    for number, members in zip(spec.numbers, np.hstack([spec.members(chunk) for chunk in chunks]), strict=True):
        assert_near(fits[number], reference(link, order[members]))


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(glm, "MAX_STEPS", 1)
    with pytest.raises(RxSparkError, match="did not converge"):
        glm.fit_glm(X, OUTCOMES[Link.LOGIT], PENALTY, Link.LOGIT)


@pytest.mark.parametrize("link", [Link.LOGIT, Link.LOG])
@pytest.mark.parametrize("events", [0, 1, 100], ids=["none", "one", "separated"])
def test_degenerate_groups_stay_finite(link, events):
    features = X[np.argsort(-X[:200, 0])]
    outcome = (np.arange(200) < events) * 1.0
    spec = RefitSpec(range(WITHOUT_HELD_OUT, 20), 200, 6, 0.0, 0.9, seed=0)
    fits = glm.fit_glm_subsets(in_memory([Chunk(0, features, outcome, np.arange(200) < 5)]), spec, link)
    assert all(np.isfinite(fit.predict(3 * X)).all() for fit in fits.values())
    assert fits[-1].predict(features).mean() == pytest.approx(outcome.mean(), abs=0.002)
