"""Endpoints and policies whose nuisance models are given, so that no test here waits for a fit."""

from dataclasses import replace

import numpy as np

from rxspark.evaluation.aipw.scores import Endpoint, PolicyData, PolicyShift, score


def endpoint(treatment, observed, mu_hat, propensity, p_observed=1.0, **changes):
    """A model's prediction is a row for all visits, or one for each. Each visit is a cluster of its own."""
    ones = np.ones((len(treatment), np.shape(propensity)[-1]))
    visits = np.arange(len(ones)), np.arange(len(ones)), np.array(treatment), np.array(observed, float)
    models = mu_hat * ones, p_observed * ones, propensity * ones, ones
    changes = {"patient": changes.get("cluster", visits[0])} | changes
    return replace(Endpoint(*visits, *models, ones[:, 0] > 0, ones[:, 0]), **changes)


def under(probabilities, outcome, *covariates, unseen=0.0):
    """The visits under a policy that gives each treatment with these probabilities."""
    probabilities = np.broadcast_to(probabilities, outcome.propensity.shape)
    shift = PolicyShift.from_probabilities(probabilities, outcome.treatment, outcome.propensity, unseen)
    return PolicyData(shift, outcome, np.reshape(covariates, (len(covariates), len(probabilities))).T)


def scored(probabilities, outcome):
    return score(under(probabilities, outcome).shift, outcome)


def untidy(seed, n=400, blind=0.0):
    """Three treatments, clusters of many sizes, heavy tails, losses and deaths. A share is `blind` to the first."""
    rng = np.random.default_rng(seed)
    cluster, covariates = rng.integers(0, n // 3, n), rng.normal(size=(3, n))
    propensity = 0.1 + 0.7 * rng.dirichlet(np.ones(3), n)
    propensity[covariates[0] > np.quantile(covariates[0], 1 - blind)] = 0, 0.5, 0.5
    treatment = (rng.random((n, 1)) > propensity.cumsum(axis=1)).sum(axis=1)
    observed = treatment + rng.normal(size=n)[cluster] + rng.standard_t(3, n)
    died, lost = rng.random((2, n)) < [[0.05], [0.15]]
    outcome = endpoint(
        treatment,
        np.where(died | lost, np.nan, observed),
        rng.normal(np.arange(3), 0.3, (n, 3)),
        propensity,
        rng.uniform(0.7, 1, (n, 3)),
        cluster=cluster * 7919 - 2**60,
        counted=~died,
        relative_variance=rng.uniform(1, 3, n),
    )
    return under(rng.dirichlet([4, 1, 0.3], n), outcome, *covariates)
