"""The cells of record tables, as Spark expressions.

Records run to billions of rows, so their text and numbers are read within the JVM, by the patterns of `intake.cells`.
Null stands for a missing value, and NaN for one that is there but unusable.
"""

import pandas as pd
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from rxspark.engine.spark_table import SparkTable
from rxspark.intake.parsing.cells import LARGEST, MISSING, PADDING_CATEGORIES, number_pattern
from rxspark.intake.profiling.dates import DateFormat
from rxspark.method.labels import FULL_WIDTH

NAN = float("nan")
_PADDING = "[" + "".join(rf"\p{{{category}}}" for category in PADDING_CATEGORIES) + "]+"
_EPOCH = pd.Timestamp(0).toordinal()


def text_of(table: SparkTable, name: str) -> Column:
    """Trimmed text, or null if it says that the value is missing. A whole number in a float column has no ".0"."""
    table.require_plain(name)
    cell = table.column(name)
    text = cell.cast("string")
    if isinstance(table.type_of(name), T.FractionalType):
        text = F.coalesce(F.when(F.abs(cell) < 2.0**63, F.when(cell % 1 == 0, cell.cast("long").cast("string"))), text)
    text = F.regexp_replace(text, f"^{_PADDING}|{_PADDING}$", "")
    return F.when(~F.lower(text).isin(*MISSING), text)


def typed_number(cell: Column) -> Column:
    return F.when(F.abs(cell) < LARGEST, cell).when(cell.isNotNull() & ~F.isnan(cell), NAN)


def written_number(text: Column, decimal: str) -> Column:
    text = F.translate(text, "".join(map(chr, FULL_WIDTH)), "".join(map(chr, FULL_WIDTH.values())))
    number = F.when(text.rlike(number_pattern(decimal)), F.translate(text, ",\u2212", ".-").cast("double"))
    return F.when(text.isNotNull(), F.when(F.abs(number) < LARGEST, number).otherwise(NAN))


def day_of(table: SparkTable, name: str, short_years: bool) -> tuple[Column, Column]:
    """A column's dates as days from 1970, and where a cell holds something else."""
    if isinstance(table.type_of(name), T.DateType | T.TimestampType | T.TimestampNTZType):
        return F.unix_date(table.column(name).cast("date")), F.lit(False)
    text, form = text_of(table, name), DateFormat.from_column(table, name, short_years)

    def days(written: pd.Series) -> pd.Series:
        known = {cell: day.toordinal() - _EPOCH for cell in written.dropna().unique() if (day := form.read(cell))}
        return written.map(known).astype(float)

    day = F.pandas_udf(days, "double")(text).cast("int")  # type: ignore[call-overload]
    return day, day.isNull() & text.isNotNull()


def date_from(year: Column, month: Column, day: Column) -> Column:
    """Null unless the three texts make a real date."""
    text = F.regexp_extract(F.concat_ws("-", year, month, day), r"^(\d{4}-\d{1,2}-\d{1,2})$", 1)
    return F.try_to_timestamp(text).cast("date")
