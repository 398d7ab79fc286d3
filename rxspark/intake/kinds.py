"""Deciding whether each feature is numeric, boolean or categorical, from the training visits."""

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType

from rxspark.config import Columns
from rxspark.errors import ConfigError, InputError, plural
from rxspark.intake import cells
from rxspark.intake.columns import Roles, expand, find_features
from rxspark.intake.table import MALFORMED, Table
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
    """What a text column holds: counts of cells, then of distinct values that start like numbers."""

    filled: int = 0
    numbers: int = 0
    booleans: int = 0
    quantities: int = 0
    number_like_levels: int = 0

    @property
    def kind(self) -> Kind | None:
        """None if the column is ambiguous."""
        if not self.filled:
            return "categorical"
        if self.booleans == self.filled > self.numbers:
            return "boolean"
        if self.numbers >= MOSTLY * self.filled:
            return "numeric"
        if 2 * self.quantities >= self.filled or self.number_like_levels > NUMBER_LIKE_LEVELS:
            return None
        return "categorical"


def profile(table: Table, names: Sequence[str], rows: Column | None = None) -> dict[str, Profile]:
    """Profile columns as text, in one pass."""
    if not names:
        return {}
    frame = table.frame.where(~F.col(MALFORMED) if rows is None else ~F.col(MALFORMED) & rows)
    texts = F.array(*(cells.as_text(table, name) for name in names))
    values = frame.select(F.posexplode(texts).alias("place", "text")).groupBy("place", "text").count()
    text, count = F.col("text"), F.col("count")
    totals = (
        values.withColumn("text", cells.trimmed(text))
        .where(text.isNotNull())
        .groupBy("place")
        .agg(
            F.sum(count),
            F.sum(F.when(F.isnan(cells.written_number(text, table.decimal)), 0).otherwise(count)),
            F.sum(F.when(F.isnan(cells.written_boolean(text)), 0).otherwise(count)),
            F.sum(F.when(text.rlike(QUANTITY), count).otherwise(0)),
            F.count(F.when(text.rlike(f"{NUMBER_LIKE}|{DATE_LIKE}"), 1)),
        )
    )
    return dict.fromkeys(names, Profile()) | {names[row[0]]: Profile(*row[1:]) for row in totals.collect()}


def infer_kinds(table: Table, columns: Columns, roles: Roles) -> dict[str, Kind]:
    """Each feature's kind: as the settings declare it, as the column is typed, or as its text reads."""
    assert roles.future_outcome
    features = find_features(table, columns, roles)
    outcomes = [name for name in (roles.current_outcome, roles.future_outcome) if name]
    numeric = [*expand(table, columns.numeric, "columns.numeric"), *outcomes]
    categorical = expand(table, columns.categorical, "columns.categorical")
    if both := [name for name in categorical if name in numeric]:
        raise ConfigError(f'"{both[0]}" is an outcome or in columns.numeric. Take it out of columns.categorical.')

    texts = [name for name in dict.fromkeys(features + outcomes) if cells.is_text(table.type_of(name))]
    profiles = profile(table, texts, cells.text_of(table, roles.future_outcome).isNotNull())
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
            return "boolean" if isinstance(table.type_of(name), BooleanType) else "numeric"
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
