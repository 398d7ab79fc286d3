"""The long form that every source maps to, and reading it where a user supplies it directly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import IntegralType

from rxspark.cohort import fields
from rxspark.engine.spark_table import MALFORMED, SparkTable
from rxspark.errors import InputError, did_you_mean
from rxspark.intake import cells, dates
from rxspark.intake.columns import find, has_column

# The tables of a source by lower-case name, each opened on demand.
Tables = Mapping[str, Callable[[], SparkTable]]


def undescribed(terms: DataFrame) -> DataFrame:
    nothing = F.array().cast("array<string>")
    return terms.withColumns(
        {"label": F.col("name"), "codes": F.array("code"), "ingredients": nothing, "placed": F.lit(False)}
    )


@dataclass(frozen=True)
class Records:
    """Days count from 1970. Every table has person_id, `malformed` and `fatal`, which says what is wrong with a row
    that makes the whole table untrustworthy. Beside those:

    persons       born, died, sex, race, synthetic
    periods       first, last; None where the source does not say when a person was observed
    measurements  day, code, name, value, unit
    drugs         day, last, days_supply, code, name
    diagnoses     day, code, name

    `describe` adds to distinct codes and names what a vocabulary knows: the `label`, all `codes` that it counts as,
    its `ingredients`, and whether it is `placed` in a hierarchy.
    """

    persons: DataFrame
    periods: DataFrame | None
    measurements: DataFrame
    drugs: DataFrame
    diagnoses: DataFrame
    describe: Callable[[DataFrame], DataFrame] = undescribed


class Reader:
    """One table of a source, as typed columns. An optional column that is absent is null."""

    def __init__(self, tables: Tables, name: str, form: str) -> None:
        if name not in tables:
            hint = did_you_mean(name, tables) or " Check cohort.source and cohort.format."
            raise InputError(f'The records have no table "{name}", which {form} needs.{hint}')
        self.table, self.form, self.faults = tables[name](), form, list[Column]()

    def text(self, name: str, optional: bool = False) -> Column:
        if (own := self._find(name, optional)) is None:
            return F.lit(None).cast("string")
        typed = isinstance(self.table.type_of(own), IntegralType)
        return self.table.column(own).cast("string") if typed else fields.text_of(self.table, own)

    def id(self, name: str, optional: bool = False) -> Column:
        """As text, so that 19 digits survive. One table may hold as "7.0" what another holds as 7."""
        own, text = self._find(name, optional), self.text(name, optional)
        if own is None or isinstance(kind := self.table.type_of(own), IntegralType):
            return text
        exact = {"double": 2.0**53, "float": 2.0**24}.get(kind.simpleString())
        rounded = F.abs(self.table.column(own)) >= exact if exact else text.rlike(cells.ROUNDED_ID)
        cause = "ids that were rounded as floating-point numbers. Export them again, as text or 64-bit integers."
        self._fault(rounded & text.isNotNull(), own, cause)
        return F.regexp_replace(text, r"^(-?\d+)\.0+$", "$1")

    def code(self, name: str) -> Column:
        cause = 'codes without a vocabulary, which nothing would match. Write them as "ICD10CM:E11.9" or "local:17".'
        self._fault(~(text := self.text(name)).contains(":"), name, cause)
        return text

    def number(self, name: str, optional: bool = False) -> Column:
        """NaN where there is something else. ">14" is read as 14, lest an older reading be taken for the latest."""
        own = self._find(name, optional)
        if own and self.table.column_type(own).family in ("number", "boolean"):
            return fields.typed_number(self.table.column(own).cast("double"))
        return fields.written_number(
            F.regexp_replace(self.text(name, optional), r"^[<>≤≥]=? *", ""), self.table.decimal
        )

    def day(self, name: str, optional: bool = False, birth: bool = False) -> Column:
        if (own := self._find(name, optional)) is None:
            return F.lit(None).cast("int")
        day, unreadable = fields.day_of(self.table, own, short_years=not birth)
        self._fault(unreadable, own, f"cells that are not dates. {dates.CURE}")
        return day

    def select(self, **columns: Column) -> DataFrame:
        fatal = F.when(~F.col(MALFORMED), F.coalesce(*self.faults, F.lit(None).cast("string"))).alias("fatal")
        return self.table.frame.select(*(column.alias(name) for name, column in columns.items()), MALFORMED, fatal)

    def _find(self, name: str, optional: bool) -> str | None:
        return (
            None if optional and not has_column(self.table, name) else find(self.table, name, f"{self.form} needs it")
        )

    def _fault(self, where: Column, name: str, cause: str) -> None:
        self.faults.append(F.when(where, F.lit(f'Column "{name}" of {self.table.label} has {cause}')))


def read_long_form(tables: Tables) -> Records:
    def reader(name: str) -> Reader:
        return Reader(tables, name, "the long form")

    person, reading, drug, diagnosis = map(reader, ("persons", "measurements", "drug_exposures", "diagnoses"))
    periods = None
    if "observation_periods" in tables:
        period = reader("observation_periods")
        periods = period.select(
            person_id=period.id("person_id"), first=period.day("start_date"), last=period.day("end_date")
        )
    return Records(
        persons=person.select(
            person_id=person.id("person_id"),
            born=person.day("birth_date", birth=True),
            died=person.day("death_date", optional=True),
            sex=person.text("sex", optional=True),
            race=person.text("race", optional=True),
            synthetic=F.lower(person.text("synthetic", optional=True)).eqNullSafe("true"),
        ),
        periods=periods,
        measurements=reading.select(
            person_id=reading.id("person_id"),
            day=reading.day("date"),
            code=reading.code("code"),
            name=F.lit(None).cast("string"),
            value=reading.number("value"),
            unit=reading.text("unit", optional=True),
        ),
        drugs=drug.select(
            person_id=drug.id("person_id"),
            day=drug.day("start_date"),
            last=drug.day("end_date", optional=True),
            days_supply=drug.number("days_supply", optional=True),
            code=F.lit(None).cast("string"),
            name=drug.text("name"),
        ),
        diagnoses=diagnosis.select(
            person_id=diagnosis.id("person_id"),
            day=diagnosis.day("date"),
            code=diagnosis.code("code"),
            name=diagnosis.text("name", optional=True),
        ),
    )
