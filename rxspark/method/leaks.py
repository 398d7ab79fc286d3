"""Finding features that all but give away the future outcome or the treatment.

Such a feature was probably recorded after the choice. `features` are standardised, with NaN where a value is missing.
A leak is a tuple of one or two columns.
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
# The worst-fitting share of a measured outcome is ignored, so that a few wild cells hide no leak and make none.
TRIMMED = 0.02
# A flag gives the outcome away if it orders this share of the pairs of visits.
ORDERED = 0.998
# A leak leaves this share, or less, of the mistakes that the current treatment leaves.
TREATMENT_LEFT = 0.08
MIN_MISTAKES = 20
MAX_CELLS = 64
MAX_TREATMENTS = 8


def outcome_leaks(features: Floats, outcome: Floats, now: Floats | None) -> list[Leak]:
    """`now` is the current outcome, which may rightly be strong, and is not among the features."""
    known = np.ones(len(outcome), bool) if now is None else ~np.isnan(now)
    features, outcome, now = features[known], outcome[known], None if now is None else now[known]
    if len(outcome) < MIN_VISITS:
        return []
    # As they are, and by rank, which straightens a logarithm or a square.
    views = [(features, outcome, now), (_by_rank(features), _by_rank(outcome), None if now is None else _by_rank(now))]
    singles = [
        column
        for column in range(features.shape[1])
        if any(_explains(own[:, [column]], target, base) for own, target, base in views)
        or _cuts(features[:, column], outcome, now)
    ]
    others = np.setdiff1d(np.arange(features.shape[1]), singles)
    for own, target, base in views if len(others) > 1 else ():
        target = winsorize(target, tail_limits(target, TRIMMED))
        pair = others[_best_pair(own[:, others], target, _with_constant(base, len(target)))]
        if any(_explains(view[0][:, pair], view[1], view[2]) for view in views):
            return [*((column,) for column in singles), tuple(pair.tolist())]
    return [(column,) for column in singles]


def treatment_leaks(features: Floats, given: Ints, current: Ints) -> list[Leak]:
    """`current` numbers the current treatments, which may rightly be strong. Without any, it is all zeros."""
    before, after = _commonest(current), _commonest(current * (given.max() + 1) + given)
    singles = [
        column
        for column, values in enumerate(features.T)
        if any(_is_settled(own, before, after) for own in (np.nan_to_num(values), np.isnan(values) * 1.0))
    ]
    if singles or features.shape[1] < 2:
        return [(column,) for column in singles]
    filled, base = np.nan_to_num(features), np.eye(before.max() + 1)[before]
    for treatment in np.argsort(-np.bincount(given), kind="stable")[:MAX_TREATMENTS]:
        target = (given == treatment) * 1.0
        pair = _best_pair(filled, target, base)
        weights = np.linalg.lstsq(np.column_stack([filled[:, pair], base]), target, rcond=None)[0][:2]
        if _is_settled((filled[:, pair] @ weights).round(9), before, after):
            return [tuple(pair)]
    return []


def _explains(values: Floats, outcome: Floats, now: Floats | None) -> bool:
    """Their product with the current outcome is a term too, for a change in per cent."""
    rows, base = ~np.isnan(values).any(axis=1), _with_constant(now, len(outcome))
    values, outcome, base = values[rows], outcome[rows], base[rows]
    distinct, counts = np.unique(outcome, return_counts=True)
    if len(outcome) - counts.max(initial=0) < MIN_VISITS / 2 or len(outcome) < MIN_VISITS:
        return False
    trimmed = TRIMMED if len(distinct) > 10 else 0
    terms = np.column_stack([base, values, *([] if now is None else [values * base[:, 1:]])])
    before, after = (_squared_error(own, outcome, trimmed) for own in (base, terms))
    is_rounding = before <= 1e-18 * np.median(outcome**2) + 1e-24
    return not is_rounding and after <= before * (OUTCOME_LEFT_WITHOUT_CURRENT if now is None else OUTCOME_LEFT)


def _squared_error(terms: Floats, outcome: Floats, trimmed: float) -> float:
    """Least squares on the rows that fit best, starting from those that are least extreme."""
    count = len(outcome) - int(trimmed * len(outcome))
    errors = np.abs(outcome - np.median(outcome))
    for _ in range(3 if trimmed else 1):
        rows = np.argpartition(errors, count - 1)[:count]
        errors = (outcome - terms @ np.linalg.lstsq(terms[rows], outcome[rows], rcond=None)[0]) ** 2
    return float(np.partition(errors, count - 1)[:count].mean())


def _cuts(values: Floats, outcome: Floats, now: Floats | None) -> bool:
    """Whether a flag such as "responded", or being missing, cuts the outcome or its change in two, and not the current
    outcome. For a yes/no outcome, also whether that cuts the values in two."""
    changes = [outcome]
    if now is not None:
        changes += [outcome - now, *([outcome / now] if (now > 0).all() else [])]
    for flag in (values, np.isnan(values) * 1.0):
        if any(_ordered(flag, own) >= ORDERED for own in changes) and (now is None or _ordered(flag, now) < 0.95):
            return True
    rows = ~np.isnan(values)
    return _ordered(outcome[rows], values[rows]) >= ORDERED


def _ordered(flag: Floats, values: Floats) -> float:
    """The share of the pairs across a flag that the values put in one order. It is 0 unless the flag has two sides."""
    rows = ~np.isnan(flag)
    levels, counts = np.unique(flag[rows], return_counts=True)
    if len(levels) != 2 or counts.min() < MIN_MISTAKES:
        return 0
    share = (pd.Series(values[rows]).rank().to_numpy()[flag[rows] == levels[1]].mean() - (counts[1] + 1) / 2) / counts[
        0
    ]
    return float(max(share, 1 - share))


def usual_treatment(levels: Ints, given: Ints) -> Floats:
    """For each visit, the commonest treatment among the other half of the visits with its level of a category."""
    half, usual = np.arange(len(given)) % 2 == 0, np.zeros(len(given))
    for rows in (half, ~half):
        counts = np.zeros((levels.max() + 1, given.max() + 1), np.int64)
        np.add.at(counts, (levels[~rows], given[~rows]), 1)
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


def _with_constant(now: Floats | None, rows: int) -> Floats:
    return (
        np.ones((rows, 1)) if now is None else np.column_stack([np.ones(rows), (now - now.mean()) / (now.std() or 1)])
    )


def _by_rank(values: Floats) -> Floats:
    """Normal scores, column by column."""
    frame = pd.DataFrame(values)
    return np.asarray(ndtri((frame.rank() / (frame.count() + 1)).to_numpy()).reshape(values.shape))
