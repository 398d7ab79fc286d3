"""What each move did for the patients who made it, compared with similar patients who stayed.

The outcome less its expected value is regressed on the move less its chance (Robinson's decomposition). An error in the
prognosis then biases the estimate only through its product with an error in the chances.

A move's effect is a level, plus a slope times the effect that the shared model predicts. So the shared model may say
which patients to look at, but the comparison has to bear it out. Levels and slopes belong to changes of class, which
lets rare moves share evidence. Starting a class and stopping it are two changes, and share none.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from rxspark.method.arrays import Floats, Ints, Matrix, as_tuples
from rxspark.method.links import Link
from rxspark.method.moves.positivity import changes
from rxspark.method.moves.propensity import fit_propensities
from rxspark.method.pooled.learning import CrossFitResult
from rxspark.method.pooled.wls_data import WlsData

# Prior standard deviations. A change's level is all but free, and a move departs from the sum of its changes by one of
# DEPARTURES; both are in units of the outcome's noise. A slope of 1 means that the shared model is right.
LEVEL, SLOPE = 100.0, 1.0
DEPARTURES = np.geomspace(0.02, 1, 7)
# Only this many of the commonest moves have their departure estimated. The others keep its prior variance.
MAX_DEPARTURES = 1_000


@dataclass(frozen=True)
class MoveEffects:
    """Each is treatments × treatments, from the row to the column, on the link's scale.

    A move's effect is level + slope·(predicted effect − center). The errors of those two terms are independent.
    """

    center: Matrix
    level: Matrix
    slope: Matrix
    level_error: Matrix
    slope_error: Matrix
    link: Link

    def at(self, scores: Floats, current: Ints) -> tuple[Floats, Floats]:
        """From the shared model's scores: each move's change in the outcome, and its standard error."""
        parts = self.center, self.level, self.slope, self.level_error, self.slope_error
        center, level, slope, level_error, slope_error = (np.array(part)[current] for part in parts)
        now = scores[np.arange(len(scores)), current, None]
        distance, unit = scores - now - center, self.link.slope(self.link.mean((scores + now) / 2))
        return unit * (level + slope * distance), unit * np.hypot(level_error, slope_error * distance)


class _Origin(NamedTuple):
    """One origin's visits. `columns` has two for each of the treatments `given` there: all levels, then all slopes.
    `parts` makes those levels and slopes from the parameters that all origins share."""

    rows: Ints
    old: int | None
    given: Ints
    columns: Floats
    parts: csr_array


def fit_move_effects(visits: WlsData, learned: CrossFitResult) -> MoveEffects:
    link, scores = learned.shared.link, learned.scores
    chances = fit_propensities(visits, scores.mean(axis=1), learned.shared.interactions.terms)
    expected = (chances * link.mean(scores)).sum(axis=1)
    residuals, weights = learned.outcome - expected, link.slope(expected)
    prior_treatments, kinds = _origins(visits, scores, chances)

    gram, moment = np.zeros((len(kinds),) * 2), np.zeros(len(kinds))
    for rows, _, _, columns, parts in prior_treatments:
        gram += parts.T @ ((columns.T * weights[rows]) @ columns) @ parts
        moment += parts.T @ (residuals[rows] @ columns)
    left = learned.outcome - link.mean(visits.given(scores))
    dispersion = float(left @ left / (weights.sum() or 1)) or 1.0
    noise = dispersion * _design_effect(visits, left)
    unit = np.sqrt(dispersion) if link is Link.IDENTITY else 1.0
    departure, precision = _prior(gram / noise, moment / noise, kinds, unit)
    covariance = np.linalg.inv(gram / noise + np.diag(precision))
    mean = covariance @ moment / noise

    meat = np.diag(precision)
    for rows, _, _, columns, parts in prior_treatments:
        misfit = residuals[rows] - weights[rows] * (columns @ (parts @ mean))
        patients = np.unique(visits.patients[rows], return_inverse=True)[1]
        totals = csr_array((misfit / noise, (patients, np.arange(len(rows))))) @ columns
        meat += parts.T @ (totals.T @ totals) @ parts
    # The sandwich allows for any pattern of noise. Alone it would be too small where a few movers had no event.
    covariances = covariance, covariance @ meat @ covariance

    table = np.zeros((5, visits.groups, visits.groups))
    table[3] = LEVEL * unit
    for prior_treatment in prior_treatments:
        unestimated = departure**2 * (prior_treatment.parts[: len(prior_treatment.given)] @ (kinds == "departure") == 0)
        local = [prior_treatment.parts @ (prior_treatment.parts @ own).T for own in covariances]
        for place, old in enumerate(prior_treatment.given):
            if prior_treatment.old in (None, old):
                table[:, old, prior_treatment.given] = _moves_from(
                    place, prior_treatment.parts @ mean, local, unestimated
                )
    center, level, slope, level_error, slope_error = map(as_tuples, table)
    return MoveEffects(center, level, slope, level_error, slope_error, link)


def _origins(visits: WlsData, scores: Floats, chances: Floats) -> tuple[list[_Origin], np.ndarray]:
    """The origins that have a model, and whether each parameter is a level, a slope or a departure."""
    counts = np.zeros((visits.prior_treatments, visits.groups), int)
    np.add.at(counts, (visits.prior_treatment, visits.group), 1)
    commonest = set(np.argsort(-counts, axis=None, kind="stable")[:MAX_DEPARTURES].tolist())
    is_trial, places, found = visits.prior_treatments == 1, dict[tuple[str, Hashable], int](), []
    for prior_treatment in np.unique(
        visits.prior_treatment if is_trial else visits.prior_treatment[visits.prior_treatment > 0]
    ).tolist():
        rows, old = np.flatnonzero(visits.prior_treatment == prior_treatment), None if is_trial else prior_treatment - 1
        given, entries = np.flatnonzero(counts[prior_treatment]), list[tuple[float, int, tuple[str, Hashable]]]()
        for place, new in enumerate(given.tolist()):
            own = changes(visits.classes, old, new)
            slopes: list[Hashable] = ["all"] if is_trial else [*own]
            entries += [(1.0, place, ("level", change)) for change in own]
            entries += [(1 / len(slopes), len(given) + place, ("slope", change)) for change in slopes]
            if new != old and prior_treatment * visits.groups + new in commonest:
                entries.append((1.0, place, ("departure", (prior_treatment, new))))
        if entries:
            values, lines, keys = zip(*entries, strict=True)
            numbers = [places.setdefault(key, len(places)) for key in keys]
            found.append((rows, old, given, (values, (lines, numbers))))

    prior_treatments = []
    for rows, old, given, entries_of_parts in found:
        surprise = (visits.group[rows, None] == given) - chances[rows][:, given]
        predicted = scores[rows][:, given] - scores[rows, given[0] if old is None else old, None]
        parts = csr_array(entries_of_parts, shape=(2 * len(given), len(places)))
        prior_treatments.append(_Origin(rows, old, given, np.hstack([surprise, surprise * predicted]), parts))
    return prior_treatments, np.array([kind for kind, _ in places], str)


def _design_effect(visits: WlsData, left: Floats) -> float:
    cells = visits.prior_treatment * visits.groups + visits.group
    return WlsData.from_visits(visits.features, visits.patients, cells, left, visits.classes).design_effect()


def _prior(gram: Floats, moment: Floats, kinds: np.ndarray, unit: float) -> tuple[float, Floats]:
    """How far a move departs from its changes, as a likelihood-weighted geometric mean; and the prior's precisions."""

    def precision(departure: float) -> Floats:
        return np.select([kinds == "level", kinds == "slope"], [LEVEL * unit, SLOPE], departure) ** -2.0

    def evidence(own: Floats) -> float:
        matrix = gram + np.diag(own)
        return float(moment @ np.linalg.solve(matrix, moment) - np.linalg.slogdet(matrix)[1] + np.log(own).sum()) / 2

    chosen = unit * float(np.prod(DEPARTURES ** softmax([evidence(precision(unit * own)) for own in DEPARTURES])))
    return chosen, precision(chosen)


def _moves_from(old: int, mean: Floats, covariances: list[Floats], unestimated: Floats) -> Floats:
    """The five figures of MoveEffects, from one of an origin's treatments to each of them."""
    count = len(mean) // 2
    levels, slopes = np.arange(count), count + np.arange(count)
    of_level = np.array([own[levels, levels] + own[old, old] - 2 * own[levels, old] for own in covariances])
    crossed = np.array([own[levels, slopes] - own[old, slopes] for own in covariances])
    of_slope = np.array([own[slopes, slopes] for own in covariances])
    center = -crossed[0] / np.maximum(of_slope[0], 1e-300)
    at_center = (of_level + 2 * center * crossed + center**2 * of_slope).max(axis=0).clip(0) + unestimated
    level = mean[levels] - mean[old] + center * mean[slopes]
    return np.array([center, level, mean[slopes], np.sqrt(at_center), np.sqrt(of_slope.max(axis=0))])
