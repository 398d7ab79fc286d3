"""How a contraindication stands for each visit: it holds, it does not, or a value that it needs is unknown."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rxspark.config.conditions import ColumnName, Comparison, Condition, comparisons
from rxspark.method.arrays import Floats, Ints
from rxspark.method.labels import FALSE, TRUE

# Only the first leaves a rule's treatments open.
DOES_NOT_HOLD, HOLDS, UNKNOWN = 0, 1, 2
# A feature can have these as a level. To a rule they are missing values.
NOT_KNOWN = ("unknown", "unk", "?", "not known", "not recorded", "missing")
# Truth in three values, so that "and" is the minimum, "or" the maximum, and "not" one minus it.
_MAYBE = 0.5


@dataclass(frozen=True)
class Operand:
    """One side of a comparison. `labels` has None for an unknown value, and `numbers` NaN for what is no number."""

    labels: np.ndarray
    numbers: Floats


def label_of(written: str | None) -> str | None:
    """Trimmed text as a rule compares it."""
    return None if written is None or written.lower() in NOT_KNOWN else plain(written)


def plain(written: str) -> str:
    return " ".join(written.lower().split())


def column_names(condition: Condition) -> Iterator[str]:
    for comparison in comparisons(condition):
        yield comparison.column
        if isinstance(comparison.value, ColumnName):
            yield comparison.value.name


def rule_states(
    conditions: Sequence[Condition], columns: Mapping[str, Operand], number_in: Callable[[str], float], rows: int
) -> Ints:
    """A row per visit and a column per rule. `number_in` reads the text that a rule compares with."""

    def truth(condition: Condition) -> Floats:
        if isinstance(condition, Comparison):
            return _compare(condition, columns, number_in)
        parts = np.array([truth(part) for part in condition.parts])
        return {"not": 1 - parts[0], "and": parts.min(axis=0), "or": parts.max(axis=0)}[condition.operator]

    truths = np.reshape([truth(condition) for condition in conditions], (len(conditions), rows)).T
    return np.select([truths == 1, truths == 0], [HOLDS, DOES_NOT_HOLD], UNKNOWN)


def _compare(comparison: Comparison, columns: Mapping[str, Operand], number_in: Callable[[str], float]) -> Floats:
    left, value = columns[comparison.column], comparison.value
    if comparison.operator == "missing":
        return pd.isna(left.labels) * 1.0

    def compared(one: np.ndarray, other: np.ndarray | float) -> Floats:
        return np.where(pd.isna(one) | pd.isna(other), _MAYBE, getattr(operator, comparison.operator)(one, other))

    if isinstance(value, bool):
        return compared(np.sign(np.abs(left.numbers)), value)
    if isinstance(value, float):
        return compared(left.numbers, value)

    if isinstance(value, ColumnName):
        right = columns[value.name]
    else:
        right = Operand(np.array([plain(value)], object), np.array([number_in(value.strip())]))
    as_numbers = compared(left.numbers, right.numbers)
    is_yes_or_no = isinstance(value, str) and plain(value) in TRUE + FALSE
    if is_yes_or_no or comparison.operator not in ("eq", "ne"):
        return as_numbers
    # 'yes' equals true and '1' equals 1.0. Anything else is compared as a label.
    return np.where(as_numbers == _MAYBE, compared(left.labels, right.labels), as_numbers)
