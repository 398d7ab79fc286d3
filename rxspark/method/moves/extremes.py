"""Telling rare real outcomes from wrong values. An error is as likely under any treatment, and a harm is not.

The test is a randomisation test of our own: it assigns the extreme outcomes to the treatments by their shares. It has
no power against a treatment that most patients get. So bad outcomes also count if one treatment has all of them, since
a harm that is missed costs more than a switch that is.
"""

import numpy as np
import pandas as pd

from rxspark.method.arrays import Floats, Ints
from rxspark.method.moves.concerns import Concern

# How often errors are taken for harms, and for outcomes that are extremely good.
HARM_RISK, BENEFIT_RISK = 0.05, 0.01
MIN_PATIENTS, MAX_EXTREMES, DRAWS = 3, 500, 4_000
# One treatment has all of them if it has this share of their excess. A few of over so many deviations are slips.
ALL, FEW_SLIPS, PLAUSIBLE = 0.9, 4, 25


def gathered_extremes(excess: Floats, spread: float, group: Ints, patients: Ints, sign: int) -> list[Concern]:
    """`excess` is what winsorising took off each outcome, `spread` the deviation of the rest, and `sign` 1 if lower is
    better.

    A treatment may stand out by their number or by their size. A patient's visits on it count as one. The amount is
    what they add to its mean, and is of no concern below that mean's standard error.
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
            own, others = (excess[is_in & (side * excess > 0)] for is_in in (group == treatment, group != treatment))
            has_all = side == sign and own.sum() / (own.sum() + others.sum()) > ALL
            is_plausible = own @ own / abs(own.sum()) < PLAUSIBLE * spread or (under == treatment).sum() > FEW_SLIPS
            stands_out = p_values.min() < risk / len(sizes) or (has_all and is_plausible)
            if stands_out and abs(own.sum()) > spread * np.sqrt(sizes[treatment]):
                found.append(Concern("extremes", treatment, amount=float(own.sum() / sizes[treatment])))
    return found
