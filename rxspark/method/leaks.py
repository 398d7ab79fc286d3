"""The search for leakage: features that all but give away the future outcome or the treatment.

Such a feature was probably recorded after the choice. `features` are standardised, with NaN where a value is missing.
A leak is a tuple of one or two columns. Kaufman et al. describe the problem. The search and its limits are our own.

Kaufman, Rosset, Perlich and Stitelman (2012). Leakage in data mining: formulation, detection, and avoidance.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from rxspark.method.arrays import Floats, Ints
from rxspark.method.winsorizing import tail_limits, winsorize

Leak = tuple[int, ...]

MIN_VISITS = 30
# A leak leaves this share, or less, of the squared error that the current outcome leaves. Without a current outcome,
# an honest feature may be the same measurement taken earlier, so the limit is lower.
OUTCOME_LEFT, OUTCOME_LEFT_WITHOUT_CURRENT = 0.05, 0.02
# The worst-fitting share of a measured outcome is ignored, so that a few outliers hide no leak and make none.
TRIMMED = 0.02
# A flag gives the outcome away if it orders this share of the pairs of visits.
MIN_CONCORDANCE = 0.998
# A leak leaves this share, or less, of the mistakes that the current treatment leaves.
TREATMENT_LEFT = 0.08
MIN_MISTAKES = 20
MAX_CELLS = 64
MAX_TREATMENTS = 8


def outcome_leaks(features: Floats, outcome: Floats, baseline_outcome: Floats | None) -> list[Leak]:
    """`baseline_outcome` is the current outcome, which may rightly be strong, and is not among the features."""
    if baseline_outcome is not None:
        known = ~np.isnan(baseline_outcome)
        features, outcome, baseline_outcome = features[known], outcome[known], baseline_outcome[known]
    if len(outcome) < MIN_VISITS:
        return []
    # As they are, and by rank, which straightens a logarithm or a square.
    ranked = None if baseline_outcome is None else _normal_scores(baseline_outcome)
    views = [(features, outcome, baseline_outcome), (_normal_scores(features), _normal_scores(outcome), ranked)]
    singles = [
        column
        for column in range(features.shape[1])
        if any(_explains(values[:, [column]], target, base) for values, target, base in views)
        or _cuts(features[:, column], outcome, baseline_outcome)
    ]
    others = np.setdiff1d(np.arange(features.shape[1]), singles)
    for values, target, base in views if len(others) > 1 else ():
        target = winsorize(target, tail_limits(target, TRIMMED))
        pair = others[_best_pair(values[:, others], target, _with_constant(base, len(target)))]
        if any(_explains(view[0][:, pair], view[1], view[2]) for view in views):
            return [*((column,) for column in singles), tuple(pair.tolist())]
    return [(column,) for column in singles]


def treatment_leaks(features: Floats, treatment: Ints, current: Ints) -> list[Leak]:
    """`current` numbers the current treatments, which may rightly be strong. Without any, it is all zeros."""
    before, after = _commonest(current), _commonest(current * (treatment.max() + 1) + treatment)
    singles = [
        column
        for column, values in enumerate(features.T)
        if any(_is_settled(view, before, after) for view in (np.nan_to_num(values), np.isnan(values) * 1.0))
    ]
    if singles or features.shape[1] < 2:
        return [(column,) for column in singles]
    filled, base = np.nan_to_num(features), np.eye(before.max() + 1)[before]
    for candidate in np.argsort(-np.bincount(treatment), kind="stable")[:MAX_TREATMENTS]:
        target = (treatment == candidate) * 1.0
        pair = _best_pair(filled, target, base)
        weights = np.linalg.lstsq(np.column_stack([filled[:, pair], base]), target, rcond=None)[0][:2]
        if _is_settled((filled[:, pair] @ weights).round(9), before, after):
            return [tuple(pair)]
    return []


def _explains(values: Floats, outcome: Floats, baseline: Floats | None) -> bool:
    """Their product with the current outcome is a term too, for a change in per cent."""
    rows, base = ~np.isnan(values).any(axis=1), _with_constant(baseline, len(outcome))
    values, outcome, base = values[rows], outcome[rows], base[rows]
    distinct, counts = np.unique(outcome, return_counts=True)
    if len(outcome) - counts.max(initial=0) < MIN_VISITS / 2 or len(outcome) < MIN_VISITS:
        return False
    trimmed = TRIMMED if len(distinct) > 10 else 0
    terms = np.column_stack([base, values, *([] if baseline is None else [values * base[:, 1:]])])
    before, after = (_squared_error(columns, outcome, trimmed) for columns in (base, terms))
    is_rounding = before <= 1e-18 * np.median(outcome**2) + 1e-24
    return not is_rounding and after <= before * (OUTCOME_LEFT_WITHOUT_CURRENT if baseline is None else OUTCOME_LEFT)


def _squared_error(terms: Floats, outcome: Floats, trimmed: float) -> float:
    """Least squares on the rows that fit best, starting from those that are least extreme."""
    count = len(outcome) - int(trimmed * len(outcome))
    errors = np.abs(outcome - np.median(outcome))
    for _ in range(3 if trimmed else 1):
        rows = np.argpartition(errors, count - 1)[:count]
        errors = (outcome - terms @ np.linalg.lstsq(terms[rows], outcome[rows], rcond=None)[0]) ** 2
    return float(np.partition(errors, count - 1)[:count].mean())


def _cuts(values: Floats, outcome: Floats, baseline: Floats | None) -> bool:
    """Whether a flag such as "responded", or being missing, cuts the outcome or its change in two, and not the current
    outcome. For a yes/no outcome, also whether that cuts the values in two."""
    changes = [outcome]
    if baseline is not None:
        changes += [outcome - baseline, *([outcome / baseline] if (baseline > 0).all() else [])]
    for flag in (values, np.isnan(values) * 1.0):
        is_cut = any(_concordance(flag, change) >= MIN_CONCORDANCE for change in changes)
        if is_cut and (baseline is None or _concordance(flag, baseline) < 0.95):
            return True
    rows = ~np.isnan(values)
    return _concordance(outcome[rows], values[rows]) >= MIN_CONCORDANCE


def _concordance(flag: Floats, values: Floats) -> float:
    """The share of the pairs across a flag that the values put in one order. It is 0 unless the flag has two sides."""
    rows = ~np.isnan(flag)
    levels, counts = np.unique(flag[rows], return_counts=True)
    if len(levels) != 2 or counts.min() < MIN_MISTAKES:
        return 0
    ranks = pd.Series(values[rows]).rank().to_numpy()
    share = (ranks[flag[rows] == levels[1]].mean() - (counts[1] + 1) / 2) / counts[0]
    return float(max(share, 1 - share))


def usual_treatment(levels: Ints, treatment: Ints) -> Floats:
    """For each visit, the commonest treatment among the other half of the visits with its level of a category."""
    half, usual = np.arange(len(treatment)) % 2 == 0, np.zeros(len(treatment))
    for rows in (half, ~half):
        counts = np.zeros((levels.max() + 1, treatment.max() + 1), np.int64)
        np.add.at(counts, (levels[~rows], treatment[~rows]), 1)
        usual[rows] = counts.argmax(axis=1)[levels[rows]]
    return usual


def _best_pair(features: Floats, target: Floats, base: Floats) -> list[int]:
    """The two columns that explain most of the target beyond the base, in closed form for all pairs."""
    both = np.column_stack([np.nan_to_num(features), target])
    both -= base @ np.linalg.lstsq(base, both, rcond=None)[0]
    lengths = np.linalg.norm(both, axis=0)
    both = both / np.where(lengths > 1e-6, lengths, np.inf)
    overlap, each = both[:, :-1].T @ both[:, :-1], both[:, :-1].T @ both[:, -1]
    explained = each**2 + each[:, None] ** 2 - 2 * overlap * each * each[:, None]
    explained /= np.where(overlap**2 < 1 - 1e-9, 1 - overlap**2, np.inf)
    np.fill_diagonal(explained, -1)
    return sorted(map(int, np.unravel_index(explained.argmax(), explained.shape)))


def _is_settled(values: Floats, before: Ints, after: Ints) -> bool:
    """Whether the treatment given tells on which side of some cut a value lies, where the current one does not."""
    order = np.argsort(values, kind="stable")
    cuts = np.flatnonzero(np.diff(values[order]))
    if not len(cuts):
        return False

    def mistakes(cells: Ints) -> Floats:
        below = (cells[order, None] == np.arange(cells.max() + 1)).cumsum(axis=0, dtype=np.int32)
        return np.asarray(np.minimum(below[cuts], below[-1] - below[cuts]).sum(axis=1))

    # Each further cell gets its own majority right for nothing, which counts as half a mistake.
    without, left = mistakes(before), mistakes(after) + (after.max() - before.max()) / 2
    return bool(((without >= MIN_MISTAKES) & (left <= TREATMENT_LEFT * without)).any())


def _commonest(cells: Ints) -> Ints:
    """The cells numbered by their size. The rarest share the last number."""
    _, places, counts = np.unique(cells, return_inverse=True, return_counts=True)
    return np.minimum(np.argsort(np.argsort(-counts, kind="stable"))[places], MAX_CELLS - 1)


def _with_constant(baseline: Floats | None, rows: int) -> Floats:
    if baseline is None:
        return np.ones((rows, 1))
    return np.column_stack([np.ones(rows), (baseline - baseline.mean()) / (baseline.std() or 1)])


def _normal_scores(values: Floats) -> Floats:
    """The normal quantiles of the ranks, column by column."""
    frame = pd.DataFrame(values)
    return np.asarray(ndtri((frame.rank() / (frame.count() + 1)).to_numpy()).reshape(values.shape))
