"""Keeping small counts out of what an evaluation shows."""

import numpy as np

MIN_COUNT = 11


def count_text(count: float) -> str:
    return f"{count:,.0f}" if count >= MIN_COUNT else f"fewer than {MIN_COUNT}"


def suppressed(counts: np.ndarray) -> np.ndarray:
    """Each row's counts, with NaN for those from 1 to 10. Zero is nobody. Where a row's total would give a lone one
    away, the next smallest goes too."""
    hidden = (counts > 0) & (counts < MIN_COUNT)
    for row, flags in zip(counts, hidden, strict=True):
        if flags.sum() == 1 and np.count_nonzero(row) > 1:
            flags[np.where(flags | (row == 0), np.inf, row).argmin()] = True
    return np.where(hidden, np.nan, counts)
