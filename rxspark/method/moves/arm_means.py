"""Each treatment's mean outcome if every patient were given it, by augmented inverse propensity weighting (AIPW).

Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always observed.
"""

from dataclasses import dataclass

import numpy as np

from rxspark.method.arrays import Floats, Matrix, as_tuples
from rxspark.method.context.sites import Sites, cluster_totals
from rxspark.method.pooled.wls_data import WlsData

# A propensity is taken to be at least this share of its treatment's overall rate.
MIN_RELATIVE_PROPENSITY = 0.05


@dataclass(frozen=True)
class ArmMeans:
    """The estimates, and their cluster-robust covariance."""

    means: tuple[float, ...]
    covariance: Matrix

    @classmethod
    def fit(cls, visits: WlsData, mu_hat: Floats, propensity: Floats, sites: Sites) -> "ArmMeans":
        """`mu_hat` is the outcome model's, cross-fitted. The visits' residuals are the outcomes, and their weights any
        IPCW. The weights are normalised within each treatment."""
        received, outcome = visits.group[:, None] == range(visits.groups), visits.residuals
        mu_hat = sites.with_fixed_effects(mu_hat, outcome - visits.factual(mu_hat))
        weights = received * visits.weights[:, None]
        weights /= np.maximum(propensity, MIN_RELATIVE_PROPENSITY * received.mean(axis=0))
        scores = visits.weights[:, None] * mu_hat + weights / weights.mean(axis=0) * (outcome[:, None] - mu_hat)
        means, clusters = scores.mean(axis=0), np.unique(sites.clusters, return_inverse=True)[1]
        totals = cluster_totals(clusters, scores - visits.weights[:, None] * means)
        totals *= np.sqrt(sites.few_clusters_inflation) if sites.are_clusters else 1
        return cls(tuple(means.tolist()), as_tuples(totals.T @ totals / len(visits) ** 2))

    @property
    def shrunk(self) -> Floats:
        """Empirical Bayes means, so that a seldom-given treatment does not come first by luck alone.

        The prior is normal. Its variance is our own choice, that of the estimates. That is too large, but it is never
        zero, so of two treatments the one with the better estimate stays ahead.
        """
        centring, means = np.eye(len(self.means)) - 1 / len(self.means), np.array(self.means)
        prior = means.var(ddof=1) * centring
        return means.mean() + prior @ np.linalg.pinv(prior + centring @ self.covariance @ centring, 1e-10) @ means

    def difference(self, one: int, other: int) -> tuple[float, float]:
        """The average treatment effect of one against the other, and its standard error."""
        variance = self.covariance[one][one] + self.covariance[other][other] - 2 * self.covariance[one][other]
        return self.means[one] - self.means[other], float(np.sqrt(max(variance, 0)))
