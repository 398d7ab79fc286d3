"""Whether the visits, weighted as the estimate weighs them, are like all visits."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from rxspark.evaluation.described import Described
from rxspark.evaluation.intervals import clusters, seen_variance
from rxspark.evaluation.tested import Tested
from rxspark.evaluation.values import score

MOST_IMBALANCE = 0.1
# The visits that a policy leaves alone are balanced as they are, and must not drown the others. So where it changes
# less than this share of the visits, differences are scaled up to what they would be at this share.
FULL_CHANGE = 0.5


def balance(tested: Tested, described: Described, risk: float) -> list[dict[str, Any]]:
    """Each feature's standardised difference `before` and `after` weighting, and its `limit`.

    Chance takes a true difference of 0.1 past the limit of some feature with no more than this `risk`. The moves that
    the overlap check counts are left to that check.
    """
    target = tested.outcome[tested.rows]
    scores = score(tested.plan.only(~target.clipped), target)[target.counted]
    target, rows = target[target.counted], tested.rows[target.counted]
    cluster, uses = clusters(tested.sample.patient[rows]), 1 / tested.first_time.mean()
    scale = FULL_CHANGE / min(FULL_CHANGE, scores.departure.mean() or 1)
    weights = scale * scores.multiplier + target.stands_for - 1
    agreeing = ~np.isnan(target.observed) * (1 - scores.departure)
    # Where chance gave a rare feature to none of the heavy visits, their own spread would be too small.
    squares = uses * (scale**2 * (scores.leverage + scores.departure**2) + (target.stands_for - 1) ** 2)
    errors, found = -ndtri(risk / 2 / max(len(described.names), 1)), []
    for name, column in zip(described.names, described.values.T, strict=True):
        values = column[rows] - column[rows].mean()
        variance = max(seen_variance(weights * values, cluster), squares @ values**2 / len(values) ** 2)
        before, after = scale * (agreeing @ values) / (agreeing.sum() or 1), (weights * values).mean()
        limit = MOST_IMBALANCE + errors * np.sqrt(variance)
        found.append({"feature": name, "before": float(before), "after": float(after), "limit": float(limit)})
    return found
