"""Cross-validation per treatment group inside applyInPandas.

Each task sorts its rows first, so that neither row order nor partitioning can change a result.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import ModelSettings
from rxspark.engine.cluster import by_task, each_of, matrix, pick, uniform
from rxspark.method import tuning
from rxspark.method.rlad.regression import fit_rlad


def tune_groups(
    references: DataFrame, sizes: Sequence[int], settings: ModelSettings, seed: int
) -> tuple[list[tuning.Tuned], int]:
    """Each group's best r and K, from one task per group and fold, and how many fits fell back to cvxpy."""
    penalties, solver = settings.penalties, settings.solver
    fixed_k = None if settings.neighbors == "auto" else settings.neighbors

    def score_fold(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.sort_values("tie", ignore_index=True)
        features, outcome = matrix(rows["features"]), rows["outcome"].to_numpy()
        held_out = tuning.patient_folds(rows["patient"].to_numpy()) == rows["fold"][0]
        fits = [fit_rlad(features[~held_out], outcome[~held_out], penalty, solver) for penalty in penalties]
        most = tuning.most_neighbors(len(rows), fixed_k)
        errors = tuning.fold_errors(features, outcome, held_out, fits, most)
        fallbacks = sum(fit.fell_back for fit in fits)
        return rows.loc[:0, ["group", "fold"]].assign(visits=len(rows), fallbacks=fallbacks, errors=[errors.ravel()])

    sampled = uniform("tuning", seed, "visit_id") < pick([tuning.MOST_VISITS / size for size in sizes], "group")
    folds = references.where(sampled).select(
        "group",
        each_of(tuning.FOLDS).alias("fold"),
        F.xxhash64("visit_id").alias("tie"),
        F.xxhash64(F.lit(f"folds/{seed}"), "patient_id").alias("patient"),
        "outcome",
        "features",
    )
    schema = "group int, fold int, visits long, fallbacks int, errors array<double>"
    tasks = by_task(folds, len(sizes) * tuning.FOLDS, "group", "fold")
    scores = sorted(tasks.applyInPandas(score_fold, schema).collect())
    tuned = []
    for group in range(len(sizes)):
        own = [score for score in scores if score.group == group]
        errors = np.sum([score.errors for score in own], axis=0).reshape(len(penalties), -1)
        tuned.append(tuning.best_setting(errors, own[0].visits, fixed_k))
    return tuned, sum(score.fallbacks for score in scores)
