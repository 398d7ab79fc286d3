"""The predictors that model each treatment from its own visits alone. The field calls this a T-learner."""

import numpy as np

from rxspark.method.arrays import Floats
from rxspark.method.models import Covariates
from rxspark.procedure.predictors.base import Predictor


class WeightedKnn(Predictor):
    """Estimates a treatment's outcome by the mean of the K most similar past visits that had it.

    The group's regression weighs the distance. With RLAD this is the method of Chen and Paschalidis (2018), "Learning
    Optimal Personalized Treatment Rules Using Robust Regression Informed K-NN". The standard error is our own.
    """

    def _group_predictions(self, batch: Covariates) -> tuple[Floats, Floats]:
        """The variance is that of a mean of K outcomes."""
        assert batch.neighbor_means is not None
        by_group = np.array([group.noise**2 for group in self.groups])
        variance = self.outcome.variance(by_group, self.sizes, self._response_means(batch))
        return batch.neighbor_means, variance / [group.neighbors for group in self.groups]

    def _response_means(self, batch: Covariates) -> Floats | None:
        return batch.neighbor_means


class Regression(Predictor):
    """Estimates a treatment's outcome by the group's regression itself, as the paper's LASSO and CART baselines do."""

    def _group_predictions(self, batch: Covariates) -> tuple[Floats, Floats]:
        return self.regress(batch), np.zeros(1)
