"""Each visit's baseline covariates (its features) and its outcome. Only `future_outcomes` looks past the index date."""

from collections.abc import Iterable
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.designs.exposures import days_since_start
from rxspark.cohort.timelines.histories import VISIT, class_bits, has_bit
from rxspark.config.definition import Definition
from rxspark.engine.cluster import look_up

# Values are added as whole millionths, so that no order of addition can change a mean.
SCALE = 1e6
# CKD-EPI 2021 (Inker and others, New England Journal of Medicine, 2021): κ, α and the factor for each sex.
CKD_EPI = {("f", "female", "woman"): (0.7, -0.241, 1.012), ("m", "male", "man"): (0.9, -0.302, 1.0)}
ADULT = 18


def daily_readings(measurements: DataFrame) -> DataFrame:
    value = F.round(F.col("value") * SCALE).cast("long")
    by_day = measurements.repartition("person_id").groupBy("person_id", "meaning", F.col("day").alias("taken"))
    return by_day.agg(
        F.sum(value).alias("total"),
        F.count("*").alias("count"),
        F.max(value).alias("highest"),
        F.min(value).alias("lowest"),
    )


def measured(visits: DataFrame, readings: DataFrame, definition: Definition) -> DataFrame:
    """For `value_of`. A measurement's mean is over the look-back, which ends with the visit's day, or else the latest
    day's. Its latest value is the worst reading of the latest day."""
    age, total, count, meaning = F.col("day") - F.col("taken"), F.col("total"), F.col("count"), F.col("meaning")
    longest, names = max(definition.look_back_days, definition.carry_days), list(definition.measurements)
    low = [name for name, measurement in definition.measurements.items() if measurement.worst == "lowest"]
    worst = F.when(meaning.isin(low), F.col("lowest")).otherwise(F.col("highest")).alias("worst")
    place = look_up({name: number for number, name in enumerate(names)}, "meaning").alias("place")
    numbered = readings.select("person_id", place, "taken", total, count, worst)
    known = visits.select(*VISIT).repartition("person_id").join(numbered.hint("merge"), "person_id", "inner")
    recent = age < definition.look_back_days
    mean = F.coalesce(F.sum(F.when(recent, total)) / F.sum(F.when(recent, count)), F.max_by(total / count, "taken"))
    parts = {"mean": mean, "latest": F.max_by("worst", "taken")}
    each = known.where((age >= 0) & (age < longest)).groupBy(*VISIT, "place")
    values = each.agg(*((value / SCALE).alias(part) for part, value in parts.items()))
    return values.groupBy(*VISIT).agg(
        *(
            F.max(F.when(F.col("place") == number, F.col(part))).alias(f"_{part}_{name}")
            for number, name in enumerate(names)
            for part in parts
        )
    )


def value_of(name: str, part: Literal["mean", "latest"] = "mean") -> Column:
    return F.col(f"_{part}_{name}")


def future_outcomes(
    visits: DataFrame, outcomes: DataFrame, definition: Definition, cut_at: Column | None = None
) -> DataFrame:
    """The mean over the outcome's window, or over its part up to a day at which it is cut."""
    taken = F.col("taken")
    later = visits.join(outcomes, "person_id", "inner").where((taken - F.col("day")).between(*definition.outcome_days))
    later = later if cut_at is None else later.where(taken <= cut_at)
    return later.groupBy(*VISIT).agg((F.sum("total") / F.sum("count") / SCALE).alias("future_outcome"))


def diagnosis_days(diagnoses: DataFrame, definition: Definition) -> DataFrame:
    """`diagnosed` gives the day on which each diagnosis was first recorded, or all its days if it passes."""
    passing = F.col("meaning").isin([name for name, diagnosis in definition.diagnoses.items() if diagnosis.lasts_days])
    days = F.when(passing, F.collect_set(F.when(passing, F.col("day")))).otherwise(F.array(F.min("day")))
    each = diagnoses.groupBy("person_id", "meaning").agg(days.alias("days"))
    return each.groupBy("person_id").agg(
        F.map_from_entries(F.collect_list(F.struct("meaning", "days"))).alias("diagnosed")
    )


def diagnosed_by(definition: Definition, name: str, day: Column) -> Column:
    days, lasts = F.try_element_at("diagnosed", F.lit(name)), definition.diagnoses[name].lasts_days
    holds = F.exists(days, lambda recorded: (day - recorded).between(0, lasts - 1)) if lasts else F.get(days, 0) <= day
    return holds.eqNullSafe(True)


def age() -> Column:
    day, born = F.date_from_unix_date("day"), F.date_from_unix_date("born")
    before_birthday = F.month(day) * 100 + F.dayofmonth(day) < F.month(born) * 100 + F.dayofmonth(born)
    return F.year(day) - F.year(born) - before_birthday.cast("int")


def egfr(creatinine: Column) -> Column:
    """In mL/min/1.73 m², from mg/dL. The equation is for adults of known sex."""
    by_sex = [
        F.when(
            F.lower("sex").isin(*names),
            factor * F.pow(creatinine / kappa, F.when(creatinine < kappa, alpha).otherwise(-1.2)),
        )
        for names, (kappa, alpha, factor) in CKD_EPI.items()
    ]
    return F.when((age() >= ADULT) & (creatinine > 0), 142 * F.coalesce(*by_sex) * F.pow(F.lit(0.9938), age()))


def columns(definition: Definition, names: Iterable[str]) -> list[Column]:
    """Features and columns for rules, by name. A definition's own measurement goes before one that is derived."""
    bits, outcome, day = class_bits(definition), definition.outcome, F.col("day")
    known = {
        "age": age(),
        "sex": F.col("sex"),
        "race": F.col("race"),
        "egfr": egfr(value_of("creatinine", "latest") * (definition.creatinine_unit or 1)),
        "days_since_start": days_since_start(),
        f"previous_{outcome}": F.coalesce("previous", value_of(outcome)),
        **{f"latest_{name}": value_of(name, "latest") for name in definition.measurements},
        **{f"tried_{name}": has_bit("ever", bit) & ~has_bit("current", bit) for name, bit in bits.items()},
        **{name: value_of(name) for name in definition.measurements},
        **{f"dx_{name}": diagnosed_by(definition, name, day) for name in definition.history},
        **{f"on_{name}": has_bit("current", bit) for name, bit in bits.items()},
    }
    return [known[name].alias(name) for name in names]
