"""Choosing r and K for each treatment by cross-validation, with one task for each group and fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rxspark.intake.ids.hashing import hash_ids
from rxspark.method import tuning
from rxspark.method.arrays import Floats
from rxspark.method.folds import FOLDS, patient_folds
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.predictors.learners import Learner, count_fallbacks
from rxspark.runtime.journal import Journal


@dataclass(frozen=True)
class Hyperparameters:
    """r and K for each group, and the cross-validated error where they were tuned."""

    penalties: list[Any]
    neighbors: list[int]
    errors: list[float | None]
    line: tuning.NeighborLine | None = None
    fallbacks: int = 0


def tune_groups(
    backend: Backend, references: Rows, sizes: Sequence[int], learner: Learner, seed: int, journal: Journal
) -> Hyperparameters:
    fixed_k = learner.neighbors if learner.knn else 0
    given = None if fixed_k is None else [min(fixed_k, size) for size in sizes]
    if given and len(learner.grid) == 1:
        return Hyperparameters([learner.grid[0]] * len(sizes), given, [None] * len(sizes))

    with journal.stage("Tuning r and K"):
        shares = [tuning.MAX_VISITS / size for size in sizes]
        sampled = backend.sample(references, Draw("tuning", seed, "visit_id"), shares)
        scores = backend.each_group(sampled, [FOLDS] * len(sizes), partial(_score_fold, learner, seed))
    tuned, fallbacks = [], 0
    for folds in scores:
        errors, visits, fell_back = zip(*folds, strict=True)
        tuned.append(tuning.best_setting(np.sum(errors, axis=0), visits[0], learner.neighbors))
        fallbacks += sum(fell_back)
    line = tuning.neighbor_line(tuned)
    return Hyperparameters(
        penalties=[learner.grid[group.penalty_index] for group in tuned],
        neighbors=given or [line(size) for size in sizes],
        errors=[group.error for group in tuned],
        line=None if given else line,
        fallbacks=fallbacks,
    )


def _score_fold(learner: Learner, seed: int, rows: pd.DataFrame, group: int, fold: int) -> tuple[Floats, int, int]:
    """The `tuning.fold_errors`, the visits in all folds, and how many fits fell back."""
    rows = rows.iloc[np.argsort(hash_ids(rows["visit_id"]))]
    features, outcome = matrix(rows["features"]), rows["outcome"].to_numpy()
    held_out = patient_folds(hash_ids(rows["patient_id"], f"folds/{seed}"), balanced=True) == fold
    fits = [learner.fit(features[~held_out], outcome[~held_out], setting) for setting in learner.grid]
    if learner.knn:
        max_k = tuning.max_neighbors(len(rows), learner.neighbors, learner.loss)
        errors = tuning.fold_errors(features, outcome, held_out, fits, max_k, learner.loss)
    else:  # the fit's own error stands in the column for K = 1 too
        fit_errors = [tuning.regression_error(fit, features[held_out], outcome[held_out], learner.loss) for fit in fits]
        errors = np.column_stack([fit_errors, fit_errors])
    return errors, len(rows), count_fallbacks(fits)
