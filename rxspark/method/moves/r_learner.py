"""An R-learner for the conditional average treatment effect (CATE) of each move, against staying.

The outcome less its expected value is regressed on the move less its propensity score (Robinson's decomposition). An
error in the outcome model then biases the estimate only through its product with an error in the propensity score.

The form of the effect and its prior are our own. A move's effect is a level, plus a slope times the effect that the
pooled model predicts. So the pooled model may say which patients to look at, but the comparison has to bear it out.
Levels and slopes belong to changes of class, which lets rare moves share evidence. Starting a class and stopping it
are two changes, and share none.

Nie and Wager (2021). Quasi-oracle estimation of heterogeneous treatment effects.
Robinson (1988). Root-N-consistent semiparametric regression.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from rxspark.method.arrays import Floats, Ints, Matrix, as_tuples
from rxspark.method.context.sites import Sites, cluster_totals
from rxspark.method.links import Link
from rxspark.method.moves.positivity import changes
from rxspark.method.pooled.wls_data import WlsData

# Prior standard deviations. A change's level is all but free, and a move departs from the sum of its changes by one of
# DEPARTURES; both are in units of the outcome's noise. A slope of 1 means that the pooled model is right.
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
        """From the pooled model's scores: each move's change in the outcome, and its standard error."""
        parts = self.center, self.level, self.slope, self.level_error, self.slope_error
        center, level, slope, level_error, slope_error = (np.array(part)[current] for part in parts)
        staying = scores[np.arange(len(scores)), current, None]
        distance, unit = scores - staying - center, self.link.slope(self.link.mean((scores + staying) / 2))
        return unit * (level + slope * distance), unit * np.hypot(level_error, slope_error * distance)


class _Stratum(NamedTuple):
    """The visits with one prior treatment, `old`. `columns` has two for each of the `treatments` given there: all
    levels, then all slopes. `parts` makes those levels and slopes from the parameters that all strata share."""

    rows: Ints
    old: int | None
    treatments: Ints
    columns: Floats
    parts: csr_array


def fit_move_effects(
    visits: WlsData, scores: Floats, link: Link, propensity: Floats, sites: Sites | None = None
) -> MoveEffects:
    """`scores` are a cross-fitted outcome model's. The visits' residuals are the outcomes, and their weights any IPCW.

    Where treatments are compared within `sites`, each has a fixed effect, which is projected out.
    """
    m_hat = (propensity * link.mean(scores)).sum(axis=1)
    residuals, weights = visits.weights * (visits.residuals - m_hat), visits.weights * link.slope(m_hat)
    strata, kinds = _strata(visits, scores, propensity)

    def totals(cluster: Ints, values: Floats) -> Floats:
        """Clusters × parameters, of the columns times these values."""
        count = cluster.max() + 1
        each = (cluster_totals(cluster[s.rows], s.columns * values[s.rows, None], count) @ s.parts for s in strata)
        return sum(each, np.zeros((count, len(kinds))))

    def centred(values: Floats) -> Floats:
        if not (sites and sites.compare_within):
            return values
        return values - weights * (sites.totals(values) / sites.totals(weights).clip(1e-300))[sites.site]

    residuals, gram, moment = centred(residuals), np.zeros((len(kinds),) * 2), np.zeros(len(kinds))
    for rows, _, _, columns, parts in strata:
        gram += parts.T @ ((columns.T * weights[rows]) @ columns) @ parts
        moment += parts.T @ (residuals[rows] @ columns)
    if sites and sites.compare_within:
        between = totals(sites.site, weights / np.sqrt(sites.totals(weights).clip(1e-300))[sites.site])
        gram -= between.T @ between
    errors = visits.residuals - link.mean(visits.factual(scores))
    dispersion = float(visits.weights * errors @ errors / (weights.sum() or 1)) or 1.0
    noise = dispersion * _design_effect(visits, errors)
    unit = np.sqrt(dispersion) if link is Link.IDENTITY else 1.0
    departure, precision = _prior(gram / noise, moment / noise, kinds, unit)
    covariance = np.linalg.inv(gram / noise + np.diag(precision))
    mean, fitted = covariance @ moment / noise, np.zeros(len(visits))
    for rows, _, _, columns, parts in strata:
        fitted[rows] = columns @ (parts @ mean)

    misfit, meats = (residuals - centred(weights * fitted)) / noise, [np.zeros_like(gram)]
    for rows, _, _, columns, parts in strata:
        by_patient = cluster_totals(
            np.unique(visits.patients[rows], return_inverse=True)[1], columns * misfit[rows, None]
        )
        meats[0] += parts.T @ (by_patient.T @ by_patient) @ parts
    if sites and sites.are_clusters:
        by_site = totals(sites.home, misfit)
        meats.append(by_site.T @ by_site * sites.few_clusters_inflation)
    # The sandwich allows for any pattern of noise. Alone it would be too small where a few movers had no event.
    covariances = covariance, *(covariance @ (meat + np.diag(precision)) @ covariance for meat in meats)

    table = np.zeros((5, visits.groups, visits.groups))
    table[3] = LEVEL * unit
    for _, old, treatments, _, parts in strata:
        unestimated = departure**2 * (parts[: len(treatments)] @ (kinds == "departure") == 0)
        local = [parts @ (parts @ matrix).T for matrix in covariances]
        for place, source in enumerate(treatments):
            if old in (None, source):
                table[:, source, treatments] = _moves_from(place, parts @ mean, local, unestimated)
    center, level, slope, level_error, slope_error = map(as_tuples, table)
    return MoveEffects(center, level, slope, level_error, slope_error, link)


def _strata(visits: WlsData, scores: Floats, propensity: Floats) -> tuple[list[_Stratum], np.ndarray]:
    """The strata whose prior treatment has a model, and whether each parameter is a level, a slope or a departure."""
    prior_treatment, counts = visits.prior_treatment, np.zeros((visits.strata, visits.groups), int)
    np.add.at(counts, (prior_treatment, visits.group), 1)
    commonest = set(np.argsort(-counts, axis=None, kind="stable")[:MAX_DEPARTURES].tolist())
    is_trial, places, layouts = visits.strata == 1, dict[tuple[str, Hashable], int](), []
    for stratum in np.unique(prior_treatment if is_trial else prior_treatment[prior_treatment > 0]).tolist():
        rows, old = np.flatnonzero(prior_treatment == stratum), None if is_trial else stratum - 1
        treatments, entries = np.flatnonzero(counts[stratum]), list[tuple[float, int, tuple[str, Hashable]]]()
        for place, new in enumerate(treatments.tolist()):
            levels = changes(visits.classes, old, new)
            slopes: list[Hashable] = ["all"] if is_trial else [*levels]
            entries += [(1.0, place, ("level", change)) for change in levels]
            entries += [(1 / len(slopes), len(treatments) + place, ("slope", change)) for change in slopes]
            if new != old and stratum * visits.groups + new in commonest:
                entries.append((1.0, place, ("departure", (stratum, new))))
        if entries:
            values, lines, keys = zip(*entries, strict=True)
            numbers = [places.setdefault(key, len(places)) for key in keys]
            layouts.append((rows, old, treatments, (values, (lines, numbers))))

    strata = []
    for rows, old, treatments, layout in layouts:
        treatment_residuals = (visits.group[rows, None] == treatments) - propensity[rows][:, treatments]
        predicted = scores[rows][:, treatments] - scores[rows, treatments[0] if old is None else old, None]
        columns = np.hstack([treatment_residuals, treatment_residuals * predicted])
        parts = csr_array(layout, shape=(2 * len(treatments), len(places)))
        strata.append(_Stratum(rows, old, treatments, columns, parts))
    return strata, np.array([kind for kind, _ in places], str)


def _design_effect(visits: WlsData, errors: Floats) -> float:
    cells = visits.prior_treatment * visits.groups + visits.group
    return WlsData.from_visits(visits.features, visits.patients, cells, errors, visits.classes).design_effect()


def _prior(gram: Floats, moment: Floats, kinds: np.ndarray, unit: float) -> tuple[float, Floats]:
    """How far a move departs from its changes, as a likelihood-weighted geometric mean; and the prior's precisions."""

    def precision(departure: float) -> Floats:
        return np.select([kinds == "level", kinds == "slope"], [LEVEL * unit, SLOPE], departure) ** -2.0

    def evidence(prior: Floats) -> float:
        matrix = gram + np.diag(prior)
        explained = moment @ np.linalg.solve(matrix, moment)
        return float(explained - np.linalg.slogdet(matrix)[1] + np.log(prior).sum()) / 2

    posterior = softmax([evidence(precision(unit * departure)) for departure in DEPARTURES])
    chosen = unit * float(np.prod(DEPARTURES**posterior))
    return chosen, precision(chosen)


def _moves_from(old: int, mean: Floats, covariances: list[Floats], unestimated: Floats) -> Floats:
    """The five figures of MoveEffects, from one of a stratum's treatments to each of them."""
    count = len(mean) // 2
    levels, slopes = np.arange(count), count + np.arange(count)
    level_variance = np.array([cov[levels, levels] + cov[old, old] - 2 * cov[levels, old] for cov in covariances])
    crossed = np.array([cov[levels, slopes] - cov[old, slopes] for cov in covariances])
    slope_variance = np.array([cov[slopes, slopes] for cov in covariances])
    center = -crossed[0] / np.maximum(slope_variance[0], 1e-300)
    at_center = (level_variance + 2 * center * crossed + center**2 * slope_variance).max(axis=0).clip(0) + unestimated
    level = mean[levels] - mean[old] + center * mean[slopes]
    return np.array([center, level, mean[slopes], np.sqrt(at_center), np.sqrt(slope_variance.max(axis=0))])
