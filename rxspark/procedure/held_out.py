"""Tuning on held-out patients: ξ, and how much of K-NN's correction the pooled predictor takes.

Their outcomes are predicted from the other patients, with weights fitted without them. Each ξ is then
scored as the paper scores a policy: by the observed outcome for the treatment given, and by K-NN among the
held-out patients themselves for the others.
"""

from collections.abc import Sequence
from math import ceil, sqrt

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.cluster import matrix, uniform
from rxspark.engine.search import with_neighbor_means
from rxspark.method.arrays import Floats
from rxspark.method.knn.shortlists import Metric
from rxspark.method.policy import best_xi, xi_costs, xi_grid
from rxspark.method.pooled.shared import KNN_SHARES, Shared, agreement, knn_share
from rxspark.procedure.group_fits import GroupFits
from rxspark.procedure.parameters import Group, recommendable

HELD_OUT_SHARE = 0.2
HELD_OUT_VISITS = 5_000


def held_out_share(visits: int) -> float:
    return min(HELD_OUT_SHARE, HELD_OUT_VISITS / visits)


def is_held_out(visits: int, seed: int) -> Column:
    return uniform("held out", seed, "patient_id") < held_out_share(visits)


def tune_held_out(
    references: DataFrame, groups: Sequence[Group], fits: Sequence[GroupFits], shared: Shared | None, config: Config
) -> tuple[float, float]:
    """ξ and K-NN's share."""
    shares = KNN_SHARES if shared else (1.0,)
    sizes = [group.visits for group in groups]
    share, held_out = held_out_share(sum(sizes)), is_held_out(sum(sizes), config.seed)
    grid = xi_grid(float(np.average([fit.typical_error for fit in fits], weights=sizes)))
    barred = ~recommendable((group.treatment for group in groups), config.policy.never_recommend)
    higher_is_better, block_bytes = config.outcome.better == "higher", config.spark.block_bytes

    # One join serves both: the held-out part of group m is searched as group M + m.
    metrics = [
        Metric(fit.without_held_out.coef, ceil(group.neighbors * sqrt(part)), ceil(group.visits * part))
        for part in (1 - share, share)
        for group, fit in zip(groups, fits, strict=True)
    ]
    parted = references.withColumn("group", F.col("group") + held_out.cast("int") * len(groups))

    def score(visits: pd.DataFrame, both: Floats) -> pd.DataFrame:
        predicted, imputed = np.hsplit(both, 2)
        given = np.arange(len(visits)), visits["given"].to_numpy()
        sums = agreement(predicted[given], visits["outcome"].to_numpy())
        base = shared.predict(matrix(visits["features"]))[0] if shared else 0
        imputed += base
        imputed[given] = visits["observed"]
        predicted[:, barred] = np.nan
        costs = [xi_costs(grid, base + part * predicted, imputed, higher_is_better) for part in shares]
        return pd.DataFrame({"sums": [sums], "costs": [np.ravel(costs)]})

    queries, count = references.where(held_out).withColumnRenamed("group", "given"), ceil(share * sum(sizes))
    scores = with_neighbor_means(
        queries, count, parted, metrics, block_bytes, score, "sums array<double>, costs array<double>"
    )
    rows = sorted(scores.collect())
    costs = np.sum([np.zeros(len(shares) * len(grid)), *(row.costs for row in rows)], axis=0).reshape(len(shares), -1)
    chosen = knn_share(np.sum([np.zeros(4), *(row.sums for row in rows)], axis=0)) if shared else 1.0
    return best_xi(grid, costs[shares.index(chosen)]), chosen
