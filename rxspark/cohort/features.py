"""What is known at each visit, and its future outcome. Only `future_outcomes` looks past the visit's day."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.lines import VISIT, class_bits, has_bit
from rxspark.config.definition import Definition

# Values are added as whole millionths, so that no order of addition can change a mean.
SCALE = 1e6


def daily_readings(measurements: DataFrame) -> DataFrame:
    total = F.sum(F.round(F.col("value") * SCALE).cast("long")).alias("total")
    return measurements.groupBy("person_id", "meaning", F.col("day").alias("taken")).agg(
        total, F.count("*").alias("count")
    )


def measured(visits: DataFrame, readings: DataFrame, definition: Definition) -> DataFrame:
    """`values` by name: the mean over the look-back, which ends with the visit's day, or else the latest day's."""
    age, total, count = F.col("day") - F.col("taken"), F.col("total"), F.col("count")
    longest = max(definition.look_back_days, definition.carry_days)
    known = visits.select(*VISIT).join(readings, "person_id", "inner").where((age >= 0) & (age < longest))
    recent = age < definition.look_back_days
    value = F.coalesce(F.sum(F.when(recent, total)) / F.sum(F.when(recent, count)), F.max_by(total / count, "taken"))
    values = known.groupBy(*VISIT, "meaning").agg((value / SCALE).alias("value"))
    return values.groupBy(*VISIT).agg(F.map_from_entries(F.collect_list(F.struct("meaning", "value"))).alias("values"))


def future_outcomes(visits: DataFrame, readings: DataFrame, definition: Definition) -> DataFrame:
    """The mean over the outcome's window, up to the day on which the regimen changes. Later, another acts."""
    outcomes = readings.where(F.col("meaning") == definition.outcome)
    in_window = (F.col("taken") - F.col("day")).between(*definition.outcome_days) & (F.col("taken") <= F.col("ends"))
    later = visits.select(*VISIT, "ends").join(outcomes, "person_id", "inner").where(in_window)
    return later.groupBy(*VISIT).agg((F.sum("total") / F.sum("count") / SCALE).alias("future_outcome"))


def first_diagnoses(diagnoses: DataFrame) -> DataFrame:
    """`diagnosed` gives the day on which each diagnosis was first recorded."""
    first = diagnoses.groupBy("person_id", "meaning").agg(F.min("day").alias("day"))
    return first.groupBy("person_id").agg(
        F.map_from_entries(F.collect_list(F.struct("meaning", "day"))).alias("diagnosed")
    )


def diagnosed_by(name: str, day: Column) -> Column:
    return (F.try_element_at("diagnosed", F.lit(name)) <= day).eqNullSafe(True)


def feature_columns(definition: Definition) -> list[Column]:
    """The definition's features, from a visit's day, born, sex, race, values, diagnosed and current."""
    day, born = F.date_from_unix_date("day"), F.date_from_unix_date("born")
    before_birthday = F.month(day) * 100 + F.dayofmonth(day) < F.month(born) * 100 + F.dayofmonth(born)
    columns = [
        (F.year(day) - F.year(born) - before_birthday.cast("int")),
        F.col("sex"),
        F.col("race"),
        *(F.try_element_at("values", F.lit(name)) for name in definition.measurements),
        *(diagnosed_by(name, F.col("day")) for name in definition.history),
        *(has_bit("current", bit) for bit in class_bits(definition).values()),
    ]
    return [column.alias(name) for column, name in zip(columns, definition.features, strict=True)]
