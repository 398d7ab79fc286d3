"""Reading dates as people write them. A time of day and its zone are ignored."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from rxspark.errors import InputError
from rxspark.intake import cells
from rxspark.intake.table import MALFORMED, Table

CURE = "Write them as 2024-01-31, or set csv.date_order to dmy, mdy or ymd. A birth needs all four digits of its year."
SAMPLE_ROWS = 2_000
MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905

_TIME = r"(?:[t ,:]+| at )\d{1,2}:\d\d.*$"
_NUMERIC = r"^(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?"
# Spellings that leave no doubt, and how each becomes year-month-day.
_CLEAR = (
    (r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3"),
    (r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})$", "$1-$2-$3"),
    (r"^([a-z]{3})[a-z]*\.?[- ](\d{1,2})(?:st|nd|rd|th)?,?[- ](\d{4})$", "$3-$1-$2"),
    (r"^(\d{1,2})(?:st|nd|rd|th|\.)?[- /]?([a-z]{3})[a-z]*\.?,?[- /]?(\d{4}|\d\d)$", "$3-$2-$1"),
)


def read(table: Table, name: str, short_years: bool = True) -> tuple[Column, Column]:
    """A column's dates, and where a cell holds something else. A two-digit year is from 1969 to 2068."""
    if isinstance(table.type_of(name), T.DateType | T.TimestampType | T.TimestampNTZType):
        return table.column(name).cast("date"), F.lit(False)
    raw, text = cells.as_text(table, name), cells.text_of(table, name)
    spelled = F.regexp_replace(F.lower(text), _TIME, "")
    for pattern, replacement in (*_numeric_spellings(table, name, spelled), *_CLEAR):
        spelled = F.regexp_replace(spelled, pattern, replacement)
    for number, month in enumerate(MONTHS, 1):
        spelled = F.replace(spelled, F.lit(f"-{month}-"), F.lit(f"-{number}-"))
    if short_years:
        spelled = F.regexp_replace(spelled, r"^(69|[7-9]\d)(-\d+-\d+)$", "19$1$2")
        spelled = F.regexp_replace(spelled, r"^(\d\d)(-\d+-\d+)$", "20$1$2")
    date = from_iso(F.when(raw.rlike(r"^\d{4}-\d\d-\d\d($|[T ])"), F.substring(raw, 1, 10)).otherwise(spelled))
    return date, date.isNull() & text.isNotNull()


def from_iso(text: Column) -> Column:
    """Null unless the text is a real year-month-day."""
    return F.try_to_timestamp(F.regexp_extract(text, r"^(\d{4}-\d{1,2}-\d{1,2})$", 1)).cast("date")


def _numeric_spellings(table: Table, name: str, text: Column) -> list[tuple[str, str]]:
    """How to read 01/02/2024 and 01/02/24. The second is read only where the setting gives the order."""
    if order := table.date_order:
        years = r"(\d\d)$" if order == "ymd" else r"(\d{4}|\d\d)$"
        return [(_NUMERIC + years, "-".join(f"${order.index(part) + 1}" for part in "ymd"))]
    in_doubt = (_NUMERIC + r"\d\d$", "?")
    rows, numeric = table.frame.where(~F.col(MALFORMED)), text.rlike(_NUMERIC + r"\d{4}$")
    if rows.limit(SAMPLE_ROWS).where(numeric).isEmpty():
        return [in_doubt]
    first, second = (F.regexp_extract(text, _NUMERIC, part).cast("int") for part in (1, 2))
    signs = map(F.bool_or, (first > 12, second > 12, first != second))
    day_first, month_first, matters = rows.where(numeric).agg(*signs).collect()[0]
    if matters and day_first == month_first:
        cause = (
            "have the day first in some rows and the month in others"
            if day_first
            else "could have the day or the month first"
        )
        raise InputError(f'The dates in column "{name}" of {table.label} {cause}. {CURE}')
    return [in_doubt, (_NUMERIC + r"(\d{4})$", "$3-$2-$1" if day_first else "$3-$1-$2")]
