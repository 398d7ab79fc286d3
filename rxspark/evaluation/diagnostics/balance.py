"""Whether the visits, weighted as the estimate weighs them, are like all visits."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from rxspark.evaluation.aipw.intervals import clusters, seen_variance
from rxspark.evaluation.aipw.scores import score
from rxspark.evaluation.diagnostics.covariates import Described
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.method.arrays import Flags

MAX_IMBALANCE = 0.1
# The visits that a policy leaves alone are balanced as they are, and must not drown the others. So where it changes
# less than this share of the visits, differences are scaled up to what they would be at this share.
FULL_CHANGE = 0.5


def balance(
    tested: OutOfFoldScores, described: Described, parts: Mapping[str, Flags], risk: float
) -> list[dict[str, Any]]:
    """Each feature's standardised difference `before` and `after` weighting, and its `limit`.

    Moves in opposite directions can hide each other's imbalance. So the `parts`, which mark the treatments that the
    policy relies on, are looked at apart as well. One of those takes the place of the whole if it is further past its
    limit. Chance takes any true difference of 0.1 past its limit with no more than this `risk`.
    """
    apart = parts if len(parts) > 1 else {}
    errors = -ndtri(risk / 2 / max(len(described.names), 1) / (len(apart) + 1))
    whole, *others = (
        [row | {"treatment": name} for row in _differences(tested, described, kept, errors)]
        for name, kept in ((None, np.ones(tested.study.groups, bool)), *apart.items())
    )
    return [
        max(rows, key=lambda row: max(abs(row["after"]) / row["limit"], 1)) for rows in zip(whole, *others, strict=True)
    ]


def _differences(tested: OutOfFoldScores, described: Described, kept: Flags, errors: float) -> Iterator[dict[str, Any]]:
    """For the moves to the `kept` treatments. Those that the overlap check counts are left to that check."""
    counted = tested.outcome.counted[tested.rows]
    target = tested.outcome[rows := tested.rows[counted]]
    scores = score(plan := tested.plan[counted].only(kept & ~target.clipped), target)
    cluster = clusters(tested.sample.patient[rows])
    scale = FULL_CHANGE / min(FULL_CHANGE, scores.departure.mean() or 1)
    weights = scale * scores.multiplier + target.stands_for - 1
    # Without propensities, each treatment's patients would all be given the weight of its share of the visits.
    shares = np.bincount(target.given, minlength=len(kept)) / len(rows)
    flat = replace(target, propensity=shares + 0 * target.propensity, known=np.ones(target.known.shape))
    inflow = plan.chances(target.propensity) * (1 - shares)
    unweighted = scale * score(replace(plan, inflow=inflow), flat).multiplier
    # Where chance gave a rare feature to none of the heavy visits, their own spread would be too small.
    squares = tested.uses * (scale**2 * (scores.leverage + scores.departure**2) + (target.stands_for - 1) ** 2)
    for name, column in zip(described.names, described.values.T, strict=True):
        values = column[rows] - column[rows].mean()
        variance = max(seen_variance(weights * values, cluster), squares @ values**2 / len(values) ** 2)
        before, after = (unweighted * values).mean(), (weights * values).mean()
        limit = MAX_IMBALANCE + errors * np.sqrt(variance)
        yield {"feature": name, "before": float(before), "after": float(after), "limit": float(limit)}
