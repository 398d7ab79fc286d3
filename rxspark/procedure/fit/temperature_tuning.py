"""Tuning on held-out patients: ξ, and how much of K-NN's correction the pooled predictor takes.

Their outcomes are predicted from the other patients, with weights fitted without them. Each ξ is then
scored as the paper scores a policy: by the observed outcome for the treatment given, and by K-NN among the
held-out patients themselves for the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.method.arrays import Flags, Floats
from rxspark.method.knn.shortlists import Metric
from rxspark.method.links import OutcomeKind
from rxspark.method.policy.temperature import best_xi, xi_grid, xi_scores
from rxspark.method.pooled.pooled_model import KNN_SHARES, PooledModel, agreement, knn_share
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.backend.search import Search
from rxspark.procedure.model.fitted_model import ArmModel
from rxspark.procedure.predictors.group_fits import GroupFits
from rxspark.rules.classes import costs_of, recommendable

HELD_OUT_SHARE = 0.2
HELD_OUT_VISITS = 5_000


@dataclass(frozen=True)
class HeldOut:
    """The patients whose `draw` is below `share`."""

    draw: Draw
    share: float

    @classmethod
    def among(cls, visits: int, seed: int) -> "HeldOut":
        return cls(Draw("held out", seed, "patient_id"), min(HELD_OUT_SHARE, HELD_OUT_VISITS / visits))

    def __call__(self, rows: pd.DataFrame) -> Flags:
        return self.draw.uniform(rows) < self.share


def held_out_metrics(groups: Sequence[ArmModel], fits: Sequence[GroupFits]) -> list[Metric]:
    """K-NN with weights that the held-out patients had no part in."""
    return [
        Metric(fit.without_held_out.coef, group.neighbors, group.visits)
        for group, fit in zip(groups, fits, strict=True)
    ]


def tune_held_out(
    backend: Backend,
    references: Rows,
    held_out: HeldOut,
    groups: Sequence[ArmModel],
    fits: Sequence[GroupFits],
    imputers: Sequence[Metric],
    shared: PooledModel | None,
    kind: OutcomeKind,
    config: Config,
) -> tuple[float, float]:
    """ξ and K-NN's share. `imputers` fill in the outcomes of the treatments that were not given."""
    shares, sizes = KNN_SHARES if shared else (1.0,), [group.visits for group in groups]
    # The median error of a rare event's risk is about the risk itself, which is also the scale of the effects.
    errors = [fit.typical_error if kind != "massed" else fit.noise for fit in fits]
    grid = xi_grid(float(np.average(errors, weights=sizes)))
    treatments = [group.treatment for group in groups]
    barred, costs = ~recommendable(treatments, config.policy.never_recommend), costs_of(config.policy, treatments)
    higher_is_better, knn = config.outcome.better == "higher", groups[0].neighbors > 0
    regressions = [] if knn else [fit.without_held_out for fit in fits]

    def score(visits: pd.DataFrame, both: Floats) -> pd.DataFrame:
        features, (predicted, imputed) = matrix(visits["features"]), np.hsplit(both, 2)
        if regressions:
            predicted = np.column_stack([fit.predict(features) for fit in regressions])
        given = np.arange(len(visits)), visits["given"].to_numpy()
        sums = agreement(predicted[given], visits["outcome"].to_numpy())
        base = shared.predict(features, visits["current"].to_numpy())[0] if shared else 0
        imputed += base
        imputed[given] = visits["observed"]
        predicted[:, barred] = np.nan
        scores = [xi_scores(grid, base + part * predicted, imputed, higher_is_better, costs) for part in shares]
        return pd.DataFrame({"sums": [sums], "scores": [np.ravel(scores)]})

    # One search serves both: the held-out part of group m is searched as group M + m.
    metrics = [metric.on_part(1 - held_out.share) for metric in (held_out_metrics(groups, fits) if knn else imputers)]
    metrics += [metric.on_part(held_out.share) for metric in imputers]
    count, width = ceil(held_out.share * sum(sizes)), len(imputers[0].coef)
    scored = backend.with_neighbor_means(
        backend.rename(backend.sample(references, held_out.draw, held_out.share), group="given"),
        backend.regroup(references, held_out.draw, held_out.share, len(groups)),
        Search(count, width, len(metrics), metrics, config.spark.block_bytes),
        score,
        "sums array<double>, scores array<double>",
    )
    batches = sorted((list(row["sums"]), list(row["scores"])) for row in backend.collect(scored))
    chosen = knn_share(np.sum([[0.0] * 4, *(sums for sums, _ in batches)], axis=0)) if shared else 1.0
    scores = np.sum([[0.0] * len(shares) * len(grid), *(scores for _, scores in batches)], axis=0)
    return best_xi(grid, scores.reshape(len(shares), -1)[shares.index(chosen)]), chosen
