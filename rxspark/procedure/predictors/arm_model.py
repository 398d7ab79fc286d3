"""One treatment group's model."""

from dataclasses import dataclass
from math import isnan, nan
from typing import Any

import numpy as np

from rxspark.method.knn.shortlists import Metric
from rxspark.method.links import Link
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.procedure.predictors.group_fits import GroupFits
from rxspark.procedure.state import State


@dataclass(frozen=True)
class ArmModel:
    """A regression at `penalty` (r) on `visits` (N) visits, and K-NN with `neighbors` (K).

    `noise` is the standard deviation of its residuals, and `median_error` their median size. That, and the fit
    `without_held_out` patients, serve only to tune ξ, and are not stored.
    """

    treatment: str
    visits: int
    penalty: float
    neighbors: int
    fit: LinearFit
    spread: Spread
    validation_error: float | None
    noise: float
    median_error: float = nan
    without_held_out: Any = None

    @classmethod
    def from_fits(
        cls, treatment: str, visits: int, penalty: float, neighbors: int, error: float | None, fits: GroupFits
    ) -> "ArmModel":
        for_xi = fits.median_error, fits.without_held_out
        return cls(treatment, visits, penalty, neighbors, fits.fit, fits.spread, error, fits.noise, *for_xi)

    @property
    def metric(self) -> Metric:
        return Metric(self.fit.coef, self.neighbors, self.visits)

    @property
    def held_out_metric(self) -> Metric:
        """With weights that the held-out patients had no part in."""
        return Metric(self.without_held_out.coef, self.neighbors, self.visits)

    def to_state(self) -> State:
        return {
            "treatment": self.treatment,
            "visits": self.visits,
            "penalty": float(self.penalty),
            "neighbors": self.neighbors,
            "coefficients": self.fit.coef.tolist(),
            "intercept": self.fit.intercept,
            "validation_error": self.validation_error,
            "noise": self.noise,
            "duality_gap": None if isnan(self.fit.gap) else self.fit.gap,
            "subsample_mean": self.spread.mean.tolist(),
            "subsample_root": self.spread.root.tolist(),
        }

    @classmethod
    def from_state(cls, state: State, link: Link) -> "ArmModel":
        gap = nan if state["duality_gap"] is None else state["duality_gap"]
        return cls(
            treatment=state["treatment"],
            visits=state["visits"],
            penalty=state["penalty"],
            neighbors=state["neighbors"],
            fit=LinearFit(np.array(state["coefficients"]), state["intercept"], gap, link=link),
            spread=Spread(np.array(state["subsample_mean"]), np.array(state["subsample_root"]), link),
            validation_error=state["validation_error"],
            noise=state["noise"],
        )
