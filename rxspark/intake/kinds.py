"""Deciding whether each feature is numeric, boolean or categorical, from the training visits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rxspark.config import Columns
from rxspark.errors import ConfigError, InputError, plural
from rxspark.intake import cells
from rxspark.intake.columns import Roles, expand, find_features
from rxspark.intake.hashing import hash_ids
from rxspark.intake.table import RawBatch, Table
from rxspark.method.arrays import Flags
from rxspark.method.encoding import Kind

# Text with this share of numbers is numeric, and the rows with other cells are rejected.
MOSTLY = 0.9
# Text with more distinct values than this that start like numbers is probably a measurement or a date.
NUMBER_LIKE_LEVELS = 12
NUMBER_LIKE = r"^[-\p{Sm}\p{Sc}'( ]*[.,]?\p{Nd}"
DATE_LIKE = r"(?i)^(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[- ]\d"
# A number however it is dressed: "7", ">14", "1,200", "(3)", "7%", "7.2 mg". Not a band such as "8-12".
QUANTITY = NUMBER_LIKE + r"([\p{Nd}.,'\p{Z}]*([eE][-+]?\d+)?[-%)\p{Sc}]?$|\p{Nd}*[.,]\p{Nd}+\p{Z}*[\p{L}%])"


@dataclass(frozen=True)
class Profile:
    """What a text column holds: counts of its cells, and hashes of a few distinct values that start like numbers."""

    filled: int = 0
    numbers: int = 0
    booleans: int = 0
    quantities: int = 0
    number_like: frozenset[int] = frozenset()

    @classmethod
    def of(cls, column: pa.Array, decimal: str) -> "Profile":
        distinct, counts = pc.value_counts(column).flatten()
        written = cells.texts(distinct)
        filled = pd.notna(written)
        written, counts = written[filled], counts.to_numpy()[filled]
        is_number = np.isfinite([cells.number(own, decimal) for own in written])
        is_boolean = np.isfinite([cells.boolean(own) for own in written])

        def looks(pattern: str) -> Flags:
            """A plain number matches either pattern, so only the other cells are tried."""
            found = is_number.copy()
            if not found.all():
                others = pa.array(written[~found], pa.string())
                found[~is_number] = pc.match_substring_regex(others, pattern).to_numpy(zero_copy_only=False)
            return found

        number_like = hash_ids(written[looks(f"{NUMBER_LIKE}|{DATE_LIKE}")]).tolist()
        numbers, booleans, quantities = (int(counts[own].sum()) for own in (is_number, is_boolean, looks(QUANTITY)))
        return cls(int(counts.sum()), numbers, booleans, quantities, frozenset(number_like))

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            self.filled + other.filled,
            self.numbers + other.numbers,
            self.booleans + other.booleans,
            self.quantities + other.quantities,
            frozenset(islice(self.number_like | other.number_like, NUMBER_LIKE_LEVELS + 1)),
        )

    @property
    def kind(self) -> Kind | None:
        """None if the column is ambiguous."""
        if not self.filled:
            return "categorical"
        if self.booleans == self.filled > self.numbers:
            return "boolean"
        if self.numbers >= MOSTLY * self.filled:
            return "numeric"
        if 2 * self.quantities >= self.filled or len(self.number_like) > NUMBER_LIKE_LEVELS:
            return None
        return "categorical"


def profile(table: Table, names: Sequence[str], having: str | None = None) -> dict[str, Profile]:
    """Profile those columns that are text, in one pass, over the rows with a value in the column `having`."""
    texts, decimal = [name for name in dict.fromkeys(names) if table.column_type(name).family == "text"], table.decimal

    def of_batch(batch: RawBatch) -> np.ndarray:
        rows = pd.notna(cells.texts(batch.columns[having])) if having else np.ones(len(batch), bool)
        return np.array([Profile.of(batch.columns[name].filter(rows), decimal) for name in texts])

    if not texts:
        return {}
    totals = table.total([*texts, *filter(None, [having])], of_batch, np.array([Profile()] * len(texts)))
    return dict(zip(texts, totals, strict=True))


def infer_kinds(table: Table, columns: Columns, roles: Roles) -> dict[str, Kind]:
    """Each feature's kind: as the settings declare it, as the column is typed, or as its text reads."""
    assert roles.future_outcome
    features = find_features(table, columns, roles)
    outcomes = [name for name in (roles.current_outcome, roles.future_outcome) if name]
    numeric = [*expand(table, columns.numeric, "columns.numeric"), *outcomes]
    categorical = expand(table, columns.categorical, "columns.categorical")
    if both := [name for name in categorical if name in numeric]:
        raise ConfigError(f'"{both[0]}" is an outcome or in columns.numeric. Take it out of columns.categorical.')

    table.require_plain(roles.future_outcome)
    profiles = profile(table, features + outcomes, having=roles.future_outcome)
    for name in outcomes:
        if name in profiles and 2 * profiles[name].numbers < profiles[name].filled:
            raise InputError(
                f"{_mixed(table, name, profiles[name])} An outcome must be a number. "
                "Choose another column or convert this one; for decimal commas, set csv.decimal."
            )

    def kind_of(name: str) -> Kind:
        if name in categorical:
            return "categorical"
        if name in numeric or name not in profiles:
            return "boolean" if table.column_type(name).family == "boolean" else "numeric"
        if kind := profiles[name].kind:
            return kind
        raise InputError(
            f"{_mixed(table, name, profiles[name])} It could be a measurement or a category. List it under "
            "columns.numeric (rows with other cells are rejected) or columns.categorical. "
            "For decimal commas, set csv.decimal. Turn a date into a number, such as an age."
        )

    return {name: kind_of(name) for name in features}


def _mixed(table: Table, name: str, found: Profile) -> str:
    others = plural(found.filled - found.numbers, "other value")
    return f'Column "{name}" of {table.label} holds {plural(found.numbers, "number")} and {others}.'
