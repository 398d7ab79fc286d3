"""The mean μ and the standard deviation C of a prediction, over refits on subsamples.

This is Algorithm 1 of Chen and Paschalidis (2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np

from rxspark.method.arrays import Floats, Ints
from rxspark.method.links import Link
from rxspark.method.rlad.regression import LinearFit


def subsample_rows(visits: int, fraction: float, seed: int, refit: int, chunk: int = 0) -> Ints:
    """One refit's rows in a chunk of a group. They depend on these numbers alone, so refits can run anywhere."""
    size = int(np.clip(round(fraction * visits), 1, max(visits - 1, 1)))
    return np.sort(np.random.default_rng([seed, refit, chunk]).choice(visits, size, replace=False))


@dataclass(frozen=True)
class Spread:
    """The refitted coefficients, intercept last, as their mean and a root R of their covariance R'R."""

    mean: Floats
    root: Floats
    link: Link = Link.IDENTITY

    @classmethod
    def from_fits(cls, fits: Sequence[LinearFit]) -> "Spread":
        refits = np.array([[*fit.coef, fit.intercept] for fit in fits])
        mean = refits.mean(axis=0)
        return cls(mean, np.asarray(np.linalg.qr((refits - mean) / sqrt(len(refits) - 1), mode="r")), fits[0].link)

    def at(self, features: Floats) -> tuple[Floats, Floats]:
        """μ(x) and C(x) for each row, in the outcome's units."""
        # einsum, unlike BLAS, rounds a row the same way whichever rows are beside it.
        design = np.column_stack([features, np.ones(len(features))])
        deviations = np.einsum("ij,kj->ik", design, self.root)
        mean = self.link.mean(np.einsum("ij,j->i", design, self.mean))
        return mean, self.link.slope(mean) * np.linalg.norm(deviations, axis=1)
