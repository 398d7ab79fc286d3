"""Choosing r and K for each treatment by cross-validation, with one task for each group and fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from rxspark.intake.ids.hashing import hash_ids
from rxspark.method import tuning
from rxspark.method.arrays import Floats, Ints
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
        calls, score = (1, _score_thriftily) if learner.thriftily else (FOLDS, _score_fold)
        scores = backend.each_group(sampled, [calls] * len(sizes), partial(score, learner, seed))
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
    visits = _Folded.from_rows(rows, learner, seed)
    errors, fallbacks = visits.errors(fold, learner.grid)
    return errors, len(rows), fallbacks


def _score_thriftily(learner: Learner, seed: int, rows: pd.DataFrame, group: int, _: int) -> tuple[Floats, int, int]:
    """The same for all folds. A few of them choose among every other setting, and the rest try that one alone."""
    visits, grid = _Folded.from_rows(rows, learner, seed), learner.grid
    places = tuning.thinned(len(grid))
    comparing = min(FOLDS, ceil(FOLDS * tuning.VISITS_TO_COMPARE / len(rows)))
    first = [visits.errors(fold, [grid[place] for place in places]) for fold in range(comparing)]
    compared = np.sum([errors for errors, _ in first], axis=0)
    best = tuning.best_setting(compared, len(rows), learner.neighbors).penalty_index
    rest = [visits.errors(fold, [grid[places[best]]]) for fold in range(comparing, FOLDS)]
    errors = np.full((len(grid), compared.shape[1]), np.inf)
    errors[places[best]] = compared[best] + sum(own[0] for own, _ in rest)
    return errors, len(rows), sum(fallbacks for _, fallbacks in first + rest)


@dataclass(frozen=True)
class _Folded:
    """One group's visits, each in the `fold` of her patient."""

    learner: Learner
    features: Floats
    outcome: Floats
    fold: Ints

    @classmethod
    def from_rows(cls, rows: pd.DataFrame, learner: Learner, seed: int) -> "_Folded":
        rows = rows.iloc[np.argsort(hash_ids(rows["visit_id"]))]
        fold = patient_folds(hash_ids(rows["patient_id"], f"folds/{seed}"), balanced=True)
        return cls(learner, matrix(rows["features"]), rows["outcome"].to_numpy(), fold)

    def errors(self, fold: int, settings: Sequence[Any]) -> tuple[Floats, int]:
        learner, features, outcome, held_out = self.learner, self.features, self.outcome, self.fold == fold
        fits = [learner.fit(features[~held_out], outcome[~held_out], setting) for setting in settings]
        if learner.knn:
            max_k = tuning.max_neighbors(len(outcome), learner.neighbors, learner.loss)
            return tuning.fold_errors(features, outcome, held_out, fits, max_k, learner.loss), count_fallbacks(fits)
        # The fit's own error stands in the column for K = 1 too.
        own = [tuning.regression_error(fit, features[held_out], outcome[held_out], learner.loss) for fit in fits]
        return np.column_stack([own, own]), count_fallbacks(fits)
