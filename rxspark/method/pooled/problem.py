"""The visits that the shared model learns from, and what each of its parts has left to explain."""

from dataclasses import dataclass, replace

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.tuning import FOLDS


@dataclass(frozen=True)
class Problem:
    """A weighted least-squares problem, with one entry per visit in all but `classes` and `origins`.

    `patients` are hashes. `group` numbers the treatment given, and `classes` has a row per treatment, with a 1 for each
    drug class in it. `origin` is one of `origins` numbers: see `origin_of`. The `weights` average 1.
    """

    features: Floats
    patients: Ints
    group: Ints
    origin: Ints
    residuals: Floats
    weights: Floats
    classes: Floats
    origins: int

    @classmethod
    def of(
        cls,
        features: Floats,
        patients: Ints,
        group: Ints,
        outcome: Floats,
        classes: Floats,
        current: Ints | None = None,
    ) -> "Problem":
        """`current` numbers the current treatments, with −1 for one without a model. A trial has none."""
        origins = 1 if current is None else len(classes) + 1
        origin = origin_of(group if current is None else current, origins)
        return cls(features, patients, group, origin, outcome, np.ones(len(group)), classes, origins)

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Flags) -> "Problem":
        names = "features", "patients", "group", "origin", "residuals", "weights"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def groups(self) -> int:
        return len(self.classes)

    @property
    def folds(self) -> list[Flags]:
        """Each fold's visits. There are none if a fold would be empty."""
        folds = [self.patients % FOLDS == fold for fold in range(FOLDS)]
        return folds if all(map(np.any, folds)) else []

    def given(self, by_treatment: Floats) -> Floats:
        """Each visit's entry for the treatment that it was given."""
        return by_treatment[np.arange(len(self)), self.group]

    def leaving(self, fitted: Floats) -> "Problem":
        return replace(self, residuals=self.residuals - fitted)

    def design_effect(self) -> float:
        """How many visits it takes to give one visit's worth of evidence, as a patient's visits are alike."""
        courses = np.unique(np.column_stack([self.patients, self.group]), axis=0, return_inverse=True)[1].ravel()
        scores = self.weights * self.residuals
        totals = np.bincount(courses, scores)
        return max(1.0, float(totals @ totals / (scores @ scores or 1)))


def origin_of(current: Ints, origins: int) -> Ints:
    """Visits are compared within their origin. That is 1 + the current treatment's number, or 0 for all in a trial."""
    return current + 1 if origins > 1 else np.zeros_like(current)
