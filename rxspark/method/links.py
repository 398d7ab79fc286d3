"""The kinds of outcome, and the links between a regression's linear score and the mean outcome."""

from typing import Literal

import numpy as np
from scipy.special import expit, logit

from rxspark.method.arrays import Floats

# A `massed` outcome is mostly one value, but is neither an event nor a count. Its median says nothing either.
OutcomeKind = Literal["continuous", "binary", "count", "massed"]
Link = Literal["identity", "logit", "log"]

LINKS: dict[OutcomeKind, Link] = {"continuous": "identity", "binary": "logit", "count": "log", "massed": "identity"}
# Far beyond any real count, and far from overflowing when squared.
LARGEST_SCORE = 100.0


def mean_of(link: Link, score: Floats) -> Floats:
    return score if link == "identity" else expit(score) if link == "logit" else np.exp(score.clip(None, LARGEST_SCORE))


def score_of(link: Link, mean: float) -> float:
    return float(mean if link == "identity" else logit(mean) if link == "logit" else np.log(mean))


def slope_at(link: Link, mean: Floats) -> Floats:
    """How fast the mean rises with the score. The outcome's variance is taken to be in proportion to it."""
    return np.ones_like(mean) if link == "identity" else mean * (1 - mean) if link == "logit" else mean


def loss(link: Link, score: Floats, outcome: Floats) -> Floats:
    """Half the deviance, up to a term that no fit can change."""
    if link == "identity":
        return (score - outcome) ** 2 / 2
    return (np.logaddexp(0, score) if link == "logit" else mean_of(link, score)) - outcome * score


def possible(kind: OutcomeKind, mean: Floats) -> Floats:
    """A risk lies from 0 to 1, and a count's mean is not negative."""
    return mean.clip(0, 1 if kind == "binary" else None) if kind in ("binary", "count") else mean
