"""The link and the loss of a regression, as in a generalised linear model (Nelder and Wedderburn, 1972)."""

from enum import Enum, IntEnum

import numpy as np
from scipy.special import expit, logit

from rxspark.method.arrays import Floats

# Far beyond any real count, and far from overflowing when squared.
MAX_SCORE = 100.0


class Link(str, Enum):
    """From the mean outcome to a regression's linear score. Each is the canonical link of its family."""

    IDENTITY, LOGIT, LOG = "identity", "logit", "log"

    def score(self, mean: float) -> float:
        return float(mean if self is Link.IDENTITY else logit(mean) if self is Link.LOGIT else np.log(mean))

    def mean(self, score: Floats) -> Floats:
        """The inverse link."""
        if self is Link.IDENTITY:
            return score
        return expit(score) if self is Link.LOGIT else np.exp(score.clip(None, MAX_SCORE))

    def slope(self, mean: Floats) -> Floats:
        """How fast the mean rises with the score. This is also the family's variance function."""
        return np.ones_like(mean) if self is Link.IDENTITY else mean * (1 - mean) if self is Link.LOGIT else mean

    def half_deviance(self, score: Floats, outcome: Floats) -> Floats:
        """Up to a term that no fit can change."""
        if self is Link.IDENTITY:
            return (score - outcome) ** 2 / 2
        return (np.logaddexp(0, score) if self is Link.LOGIT else self.mean(score)) - outcome * score


class Loss(IntEnum):
    """The power of the errors that a fit is tuned on. The absolute loss aims at the median, and resists outliers."""

    ABSOLUTE, SQUARED = 1, 2
