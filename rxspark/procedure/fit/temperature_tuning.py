"""Tuning on held-out patients: ξ, the softmax policy's inverse temperature, and the pooled predictor's share of K-NN.

Their outcomes are predicted from the other patients, by weights and a shared model fitted without them.
Each ξ is then scored as the paper scores a policy: by the observed outcome for the treatment given, and by K-NN among
the held-out patients themselves for the others.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np
import pandas as pd

from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.arrays import Floats
from rxspark.method.knn.shortlists import Metric
from rxspark.method.models import Covariates
from rxspark.method.policy.temperature import best_xi, xi_grid, xi_scores
from rxspark.method.pooled.pooled_model import agreement, predict_out_of_fold
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.search import Search
from rxspark.procedure.predictors.base import Predictor, TrainingSet
from rxspark.rules.classes import costs_of, recommendable


def tune_held_out(training: TrainingSet, predictor: Predictor, imputers: Sequence[Metric]) -> tuple[float, Predictor]:
    """ξ, and the predictor with its share. `imputers` fill in the outcomes of the treatments that were not given."""
    backend, references, held_out, config = training.backend, training.references, training.held_out, training.config
    groups, outcome, shares = predictor.groups, predictor.outcome, predictor.knn_shares
    errors = [outcome.error_scale(group.median_error, group.noise) for group in groups]
    grid, treatments = xi_grid(float(np.average(errors, weights=predictor.sizes))), list(training.sizes)
    barred, costs = ~recommendable(treatments, config.policy.never_recommend), costs_of(config.policy, treatments)
    higher_is_better, knn = config.outcome.better == "higher", predictor.uses_neighbors
    folds = training.pooled_folds

    def score(visits: pd.DataFrame, both: Floats) -> pd.DataFrame:
        features, (predicted, imputed) = matrix(visits["features"]), np.hsplit(both, [len(groups) * knn])
        if not knn:
            predicted = np.column_stack([group.without_held_out.predict(features) for group in groups])
        received = np.arange(len(visits)), visits["given"].to_numpy()
        sums = agreement(predicted[received], visits["outcome"].to_numpy())
        current = visits["current"].to_numpy()
        observed = visits["outcome"].to_numpy() if outcome.survival else outcome.response(visits["observed"].to_numpy())
        offset = np.zeros(1)
        if folds:  # the residual puts the observed outcome at the present, and at an average site
            observed = (
                np.asarray(predictor.offset(Covariates(features, current)))[received] + visits["outcome"].to_numpy()
            )
            offset = predict_out_of_fold(folds, features, current, hash_ids(visits["patient_id"]))
        imputed += offset
        imputed[received] = observed
        predicted[:, barred] = np.nan
        scores = [xi_scores(grid, offset + share * predicted, imputed, higher_is_better, costs) for share in shares]
        return pd.DataFrame({"sums": [sums], "scores": [np.ravel(scores)]})

    # One search serves both: the held-out part of group m is searched as group M + m.
    metrics = [group.held_out_metric.on_part(1 - held_out.share) for group in groups] if knn else []
    metrics += [metric.on_part(held_out.share) for metric in imputers]
    own = backend.sample(references, held_out.draw, held_out.share)
    count = ceil(held_out.share * sum(predictor.sizes))
    scored = backend.with_neighbor_means(
        backend.rename(own, group="given"),
        backend.regroup(references, held_out.draw, held_out.share, len(groups)) if knn else own,
        Search(count, training.width, len(metrics), metrics, config.spark.block_bytes),
        score,
        "sums array<double>, scores array<double>",
    )
    batches = sorted((list(row["sums"]), list(row["scores"])) for row in backend.collect(scored))
    tuned = predictor.with_knn_share(np.sum([[0.0] * 4, *(sums for sums, _ in batches)], axis=0))
    scores = np.sum([[0.0] * len(shares) * len(grid), *(scores for _, scores in batches)], axis=0)
    return best_xi(grid, scores.reshape(len(shares), -1)[shares.index(tuned.knn_share)]), tuned
