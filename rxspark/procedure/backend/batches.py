"""The form in which steps get their rows: a pandas frame, whose cells may be arrays."""

import numpy as np
import pandas as pd

from rxspark.method.arrays import Floats


def stacked(arrays: pd.Series) -> np.ndarray:
    """A column of equally long arrays as one matrix."""
    return np.concatenate(arrays.to_numpy()).reshape(len(arrays), -1)


def matrix(arrays: pd.Series) -> Floats:
    """The same for numbers, with NaN for null."""
    return stacked(arrays).astype(np.float64, copy=False)


def column_values(visits: pd.DataFrame) -> Floats:
    """Cleaned visits' `numbers`, `watched` and `labels` side by side. A label is 0, and any gap is NaN."""
    labelled = np.where(pd.isna(stacked(visits["labels"])), np.nan, 0)
    return np.hstack([matrix(visits["numbers"]), matrix(visits["watched"]), labelled])


def column_types(schema: str) -> dict[str, str]:
    return dict(column.split() for column in schema.split(","))
