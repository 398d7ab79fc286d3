"""The user's table, as a reader hands it to the engine."""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType

MALFORMED = "malformed"


@dataclass(frozen=True)
class Table:
    """`frame` has the columns c0, c1, … and `malformed`, so that the user's `names` never reach SQL.

    `label` names the table in messages, and `decimal` is the decimal mark of numbers written as text.
    `source` is where it was read from, and `date_order` is the setting csv.date_order.
    """

    frame: DataFrame
    names: list[str]
    label: str
    decimal: str = "."
    source: str = "DataFrame"
    date_order: str | None = None

    @classmethod
    def of(cls, frame: DataFrame, label: str, date_order: str | None = None) -> "Table":
        names = frame.columns
        return cls(
            frame.toDF(*aliases(len(names))).withColumn(MALFORMED, F.lit(False)), names, label, date_order=date_order
        )

    def column(self, name: str) -> Column:
        return F.col(f"c{self.names.index(name)}")

    def type_of(self, name: str) -> DataType:
        return self.frame.schema[self.names.index(name)].dataType


def aliases(count: int) -> list[str]:
    return [f"c{index}" for index in range(count)]
