"""RLAD per treatment group inside applyInPandas: cross-validation, the fit, and Algorithm 1's refits.

Both stages take references with group, visit_id, patient_id, outcome and features. Each task sorts its
rows first, so that neither row order nor partitioning can change a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.config import ModelSettings
from rxspark.engine.cluster import by_task, cores, each_of, matrix, pick, uniform
from rxspark.method import tuning
from rxspark.method.rlad import LinearFit, fit_rlad
from rxspark.method.subsampling import Spread, subsample_rows

# Refits are numbered from 0. These two numbers stand for the other fits of a group.
ALL_VISITS, WITHOUT_HELD_OUT = -1, -2


@dataclass(frozen=True)
class GroupFits:
    """One group's fits. `typical_error` and `noise` are the median size and the deviation of `fit`'s residuals."""

    fit: LinearFit
    without_held_out: LinearFit
    spread: Spread
    typical_error: float
    noise: float
    fallbacks: int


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


def fit_groups(
    references: DataFrame,
    sizes: Sequence[int],
    penalties: Sequence[float],
    held_out: Column,
    settings: ModelSettings,
    seed: int,
) -> list[GroupFits]:
    """Fit each group and run Algorithm 1. A group's refits are shared among tasks in line with its size."""
    solver, fraction = settings.solver, settings.subsample_fraction
    numbers = range(WITHOUT_HELD_OUT, settings.subsamples)
    slots = 4 * cores(references.sparkSession)
    shares = [min(len(numbers), ceil(slots * size / sum(sizes))) for size in sizes]

    def fit_share(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.sort_values("visit_id", ignore_index=True)
        features, outcome = matrix(rows["features"]), rows["outcome"].to_numpy()
        group, results = rows["group"][0], []
        for number in numbers[rows["share"][0] :: shares[group]]:
            chosen: np.ndarray | slice = slice(None)
            if number >= 0:
                chosen = subsample_rows(len(rows), fraction, seed, number)
            elif number == WITHOUT_HELD_OUT and not rows["held_out"].all():
                chosen = ~rows["held_out"].to_numpy()
            fit = fit_rlad(features[chosen], outcome[chosen], penalties[group], solver)
            residuals = outcome - fit.predict(features)
            errors = [np.median(np.abs(residuals)), residuals.std(ddof=1)]
            results.append((group, number, fit.coef, fit.intercept, fit.gap, fit.fell_back, errors))
        return pd.DataFrame(results, columns=["group", "number", "coef", "intercept", "gap", "fell_back", "errors"])

    copies = references.select(
        "group",
        each_of(pick(shares, "group")).alias("share"),
        held_out.alias("held_out"),
        "visit_id",
        "outcome",
        "features",
    )
    schema = "group int, number int, coef array<double>, intercept double, gap double, "
    schema += "fell_back boolean, errors array<double>"
    rows = sorted(by_task(copies, sum(shares), "group", "share").applyInPandas(fit_share, schema).collect())
    groups = []
    for group in range(len(sizes)):
        own = {row.number: row for row in rows if row.group == group}
        fits = {
            number: LinearFit(np.array(row.coef), row.intercept, np.nan if row.gap is None else row.gap, row.fell_back)
            for number, row in own.items()
        }
        spread = Spread.of_fits(fit for number, fit in fits.items() if number >= 0)
        fallbacks, (typical_error, noise) = sum(fit.fell_back for fit in fits.values()), own[ALL_VISITS].errors
        groups.append(GroupFits(fits[ALL_VISITS], fits[WITHOUT_HELD_OUT], spread, typical_error, noise, fallbacks))
    return groups
