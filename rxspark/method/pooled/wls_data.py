"""The visits that the pooled model learns from, as data for weighted least squares (WLS)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.folds import FOLDS, patient_folds
from rxspark.method.glm import fit_glm
from rxspark.method.links import Link

# A column is stretched by this so that a penalty all but spares it.
UNPENALIZED = 10.0


@dataclass(frozen=True)
class WlsData:
    """A weighted least-squares problem, with one entry per visit in all but `classes` and `strata`.

    `patients` are hashes. `group` numbers the treatment given, and `classes` has a row per treatment, with a 1 for each
    drug class in it. `prior_treatment` numbers the visit's stratum, which is one of `strata`: see `prior_treatment_of`.
    The `residuals` are what is left to explain, and the `weights` average 1.
    """

    features: Floats
    patients: Ints
    group: Ints
    prior_treatment: Ints
    residuals: Floats
    weights: Floats
    classes: Floats
    strata: int

    @classmethod
    def from_visits(
        cls,
        features: Floats,
        patients: Ints,
        group: Ints,
        outcome: Floats,
        classes: Floats,
        current: Ints | None = None,
    ) -> "WlsData":
        """`current` numbers the current treatments, with −1 for one without a model. A trial has none."""
        strata = 1 if current is None else len(classes) + 1
        prior_treatment = prior_treatment_of(group if current is None else current, strata)
        return cls(features, patients, group, prior_treatment, outcome, np.ones(len(group)), classes, strata)

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Flags | Ints) -> "WlsData":
        names = "features", "patients", "group", "prior_treatment", "residuals", "weights"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def groups(self) -> int:
        return len(self.classes)

    @property
    def current(self) -> Ints:
        """The current treatments' numbers, with −1 for none."""
        return self.prior_treatment - 1

    @property
    def folds(self) -> list[Flags]:
        """Each fold's visits. There are none if a fold would be empty."""
        folds = list(patient_folds(self.patients) == np.arange(FOLDS)[:, None])
        return folds if all(map(np.any, folds)) else []

    def factual(self, by_treatment: Floats) -> Floats:
        """Each visit's entry for the treatment that it was given."""
        return by_treatment[np.arange(len(self)), self.group]

    def minus(self, fitted: Floats) -> "WlsData":
        return replace(self, residuals=self.residuals - fitted)

    def linear_fit(self, with_treatment: bool = False) -> Floats:
        """The fitted values of a ridge regression on the features and the strata, where a rough one will do."""
        factors = (self.strata, self.prior_treatment), *[(self.groups, self.group)] * with_treatment
        design = np.hstack([self.features, *(UNPENALIZED * np.eye(count)[level] for count, level in factors)])
        known = ~np.isnan(self.residuals)
        return fit_glm(design[known], self.residuals[known], design.shape[1] / known.sum(), Link.IDENTITY).predict(
            design
        )

    def design_effect(self) -> float:
        """How many visits it takes to give one visit's worth of evidence, as a patient's visits are alike."""
        courses = np.unique(np.column_stack([self.patients, self.group]), axis=0, return_inverse=True)[1].ravel()
        scores = self.weights * self.residuals
        totals = np.bincount(courses, scores)
        return max(1.0, float(totals @ totals / (scores @ scores or 1)))

    def coefficient_root(self, coef: Floats, rank: int) -> Floats:
        """R such that R'R is the posterior covariance of linear slopes of about this size, with an intercept last.

        Beyond this `rank` it is a random projection, which is right on average.
        """
        design, width = np.column_stack([self.features, np.ones(len(self))]), self.features.shape[1] + 1
        noise = self.design_effect() * float(np.mean(self.weights * self.residuals**2))
        ridge = noise / (np.mean(coef**2) + noise / len(self) or 1) or 1.0
        gram = (design.T * self.weights) @ design + np.diag([ridge] * (width - 1) + [0])
        directions = np.linalg.qr(np.random.default_rng(0).normal(size=(width, min(width, rank))))[0]
        root = solve_triangular(np.linalg.cholesky(gram).T, directions).T
        return root * np.sqrt(noise * width / len(root))


def prior_treatment_of(current: Ints, strata: int) -> Ints:
    """The stratum within which a visit is compared: 1 + the current treatment's number, or 0 for all in a trial."""
    return current + 1 if strata > 1 else np.zeros_like(current)
