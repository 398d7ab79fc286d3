"""Reading single cells. Null stands for a missing value, and NaN for one that is there but unusable."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from rxspark.errors import InputError
from rxspark.intake.table import Table

# "none" is not here: it is a treatment.
MISSING = ("", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n")
TRUE, FALSE = ("true", "yes", "y"), ("false", "no", "n")
LARGEST = 1e100
NAN = float("nan")
# What a spreadsheet makes of a long id.
ROUNDED_ID = r"^\d[.,]\d+[Ee]\+\d\d$"

_PADDING = r"^[\p{Z}\p{Cc}\p{Cf}]+|[\p{Z}\p{Cc}\p{Cf}]+$"


def is_text(kind: T.DataType) -> bool:
    return isinstance(kind, T.StringType | T.VarcharType | T.CharType | T.NullType)


def is_number(kind: T.DataType) -> bool:
    return isinstance(kind, T.NumericType | T.BooleanType)


def trimmed(text: Column) -> Column:
    """Text without its padding, or null if it says that the value is missing."""
    text = F.regexp_replace(text, _PADDING, "")
    return F.when(~F.lower(text).isin(*MISSING), text)


def as_text(table: Table, name: str) -> Column:
    """An id or a label, not yet trimmed. Whole numbers read the same from integer and float columns."""
    cell, kind = table.column(name), table.type_of(name)
    if not isinstance(kind, T.AtomicType | T.NullType) or isinstance(kind, T.BinaryType):
        raise InputError(
            f'Column "{name}" of {table.label} has the type {kind.simpleString()}. Give it as text or numbers.'
        )
    if isinstance(kind, T.FractionalType):
        whole = F.when(F.abs(cell) < 2.0**63, F.when(cell % 1 == 0, cell.cast("long").cast("string")))
        return F.coalesce(whole, cell.cast("string"))
    return cell.cast("string")


def text_of(table: Table, name: str) -> Column:
    """A column as trimmed text."""
    return trimmed(as_text(table, name))


def decimal_of(table: Table, name: str) -> str:
    """The decimal mark in a column's text. Spark writes a typed number with a point."""
    return table.decimal if is_text(table.type_of(name)) else "."


def typed_number(cell: Column) -> Column:
    return F.when(F.abs(cell) < LARGEST, cell).when(cell.isNotNull() & ~F.isnan(cell), NAN)


def written_number(text: Column, decimal: str) -> Column:
    """The number in trimmed text. The pattern is stricter than Spark's cast, which reads "1d" as 1."""
    mark = f"[{decimal}]"
    pattern = rf"^[-+\x{{2212}}]?([0-9]+{mark}?[0-9]*|{mark}[0-9]+)([eE][-+]?[0-9]+)?$"
    number = F.when(text.rlike(pattern), F.translate(text, ",\u2212", ".-").cast("double"))
    return F.when(text.isNotNull(), F.when(F.abs(number) < LARGEST, number).otherwise(NAN))


def written_boolean(text: Column) -> Column:
    word = F.lower(text)
    return (
        F.when(word.isin(*TRUE, "1", "1.0"), 1.0).when(word.isin(*FALSE, "0", "0.0"), 0.0).when(text.isNotNull(), NAN)
    )
