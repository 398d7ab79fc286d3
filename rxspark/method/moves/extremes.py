"""Telling rare real outcomes from wrong values. An error is as likely under any treatment, and a harm is not.

The test is a randomisation test of our own: it deals the extreme outcomes to the treatments by their shares.
"""

import numpy as np
import pandas as pd

from rxspark.method.arrays import Floats, Ints
from rxspark.method.moves.concerns import Concern

# How often errors are taken for harms, and for outcomes that are extremely good.
HARM_RISK, BENEFIT_RISK = 0.05, 0.01
MIN_PATIENTS, MAX_EXTREMES, DRAWS = 3, 500, 4_000


def gathered_extremes(excess: Floats, group: Ints, patients: Ints, sign: int) -> list[Concern]:
    """`excess` is what winsorising took off each outcome, and `sign` is 1 if lower is better.

    A treatment may stand out by their number or by their size. A patient's visits on it count as one. The amount is
    what they add to its mean.
    """
    sizes, rows, found = np.bincount(group), excess != 0, []
    totals = pd.Series(excess[rows]).groupby([patients[rows], group[rows]]).sum()
    for side, risk in ((sign, HARM_RISK), (-sign, BENEFIT_RISK)):
        extremes = (side * totals[side * totals > 0]).nlargest(MAX_EXTREMES)
        under, scores = extremes.index.get_level_values(1), np.column_stack([np.ones(len(extremes)), extremes])
        draws = np.random.default_rng(0).random((DRAWS, len(extremes)), np.float32)
        for treatment in np.flatnonzero(np.bincount(under, minlength=1) >= MIN_PATIENTS).tolist():
            by_chance = (draws < sizes[treatment] / sizes.sum()) @ scores
            p_values = (by_chance >= (1 - 1e-9) * scores[under == treatment].sum(axis=0)).mean(axis=0)
            if p_values.min() < risk / len(sizes):
                own = excess[(group == treatment) & (side * excess > 0)]
                found.append(Concern("extremes", treatment, amount=float(own.sum() / sizes[treatment])))
    return found
