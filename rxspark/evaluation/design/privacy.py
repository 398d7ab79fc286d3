"""Keeping small counts out of what an evaluation shows."""

import numpy as np

MIN_COUNT = 11


def count_text(count: float) -> str:
    return f"{count:,.0f}" if count >= MIN_COUNT else f"fewer than {MIN_COUNT}"


def suppressed(counts: np.ndarray) -> np.ndarray:
    """Each row's counts, with NaN for those under 11. Where a row's total would give a lone one away, the
    next smallest goes too."""
    hidden = counts < MIN_COUNT
    for row, flags in zip(counts, hidden, strict=True):
        if flags.sum() == 1 and len(row) > 1:
            flags[np.where(flags, np.inf, row).argmin()] = True
    return np.where(hidden, np.nan, counts)
