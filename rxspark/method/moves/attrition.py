"""Visits without an outcome: weights that make up for them, and the moves after which they are more common.

The inverse probability of censoring weights (IPCW) assume that outcomes are missing at random, given the patient and
the treatment. Where the treatment itself bears on who is lost or dies, that is unsafe. Each such effect is estimated by
the R-learner, and held to the limits of the evaluation's checks.

Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always observed.
Lee (2009). Training, wages, and sample selection: estimating sharp bounds on treatment effects.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.context.sites import Sites
from rxspark.method.links import Link
from rxspark.method.moves.concerns import Concern, Kind
from rxspark.method.moves.propensity import PropensityData, fitted_propensity
from rxspark.method.moves.r_learner import fit_move_effects
from rxspark.method.pooled.wls_data import WlsData

OBSERVED, LOST, DIED = range(3)
# Smaller probabilities of having an outcome are raised to this.
MIN_P_OBSERVED = 0.05
# Losses may differ by this much. The risks are those of a false alarm, over all moves.
MAX_EXCESS_LOSS, LOSS_RISK, DEATH_RISK = 0.1, 0.01, 0.025
# Something rarer than this is not modelled.
MIN_CASES = 10


def censoring_weights(is_observed: Flags, p_observed: Floats) -> Floats:
    """How many visits each one represents, so as to make up for those whose value is not known."""
    return is_observed / np.maximum(p_observed, MIN_P_OBSERVED)


def follow_up_weights(visits: WlsData, fate: Ints, prognosis: Floats) -> Floats:
    """The IPCW, with a mean of 1 among the observed. The propensity model serves, with the treatments as its strata."""
    if (~(is_observed := fate == OBSERVED)).sum() < MIN_CASES:
        return is_observed * 1.0
    features = np.column_stack([visits.features, visits.current == visits.group])
    fates = replace(visits, features=features, group=is_observed * 1, classes=np.eye(2))
    fates = replace(fates, prior_treatment=visits.group + 1, strata=visits.groups + 1)
    weights = censoring_weights(is_observed, fitted_propensity(PropensityData(fates, prognosis))[:, 1])
    return weights / weights[is_observed].mean()


def trimming_bound(losses: Floats, excess: float) -> float:
    """How much better a group would look if the worst `excess` share of it were lost. Its `losses` may be NaN."""
    known = np.sort(losses[~np.isnan(losses)])
    return float(known.mean() - known[: max(1, len(known) - round(excess * len(losses)))].mean())


def differential_attrition(
    visits: WlsData, fate: Ints, propensity: Floats, sites: Sites, compared: Flags
) -> Iterator[Concern]:
    """Among the moves that are `compared`. Loss is judged among survivors."""
    pairs = max(np.triu(compared | compared.T, 1).sum(), 1)
    tests: list[tuple[Kind, int, Flags, float, float]] = [
        ("loss", LOST, fate != DIED, MAX_EXCESS_LOSS, LOSS_RISK),
        ("death", DIED, fate >= 0, 0.0, DEATH_RISK),
    ]
    for kind, code, rows, allowed, risk in tests:
        if (cases := (fate[rows] == code) * 1.0).sum() < MIN_CASES:
            continue
        data = replace(visits[rows], residuals=cases)
        scores = np.tile(data.linear_fit()[:, None], visits.groups)
        effects = fit_move_effects(data, scores, Link.IDENTITY, propensity[rows], sites[rows])
        excess = np.array(effects.level)
        is_clear = compared & (np.abs(excess) > allowed - ndtri(risk / pairs) * np.array(effects.level_error))
        found = {
            (new, old) if excess[old, new] > 0 else (old, new): abs(float(excess[old, new]))
            for old, new in np.argwhere(is_clear).tolist()
        }
        yield from (Concern(kind, *pair, amount) for pair, amount in found.items())
