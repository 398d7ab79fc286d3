"""What each record means under a definition. Each distinct code and name is classed once."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.records import Records
from rxspark.config.definition import UNIT_NOISE, UNIT_SIGNS, Definition, Diagnosis, Drugs, Measurement, unit_key
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import look_up
from rxspark.engine.spark_table import MALFORMED

# A name with one of these is not the patient's diagnosis.
NOT_DIAGNOSED = ("family history", "fh", "screening", "suspected", "rule out", "risk of", "risk for", "at risk")
MOST_UNCLASSIFIED = 50


@dataclass(frozen=True)
class Classed:
    """The records that the definition knows, each with its `meaning`, and a `fault` if it cannot be used.

    A drug has a row for each of its classes. `unclassified` has the commonest of the other drugs, with
    their exposures and at least how many patients took them.
    """

    measurements: DataFrame
    drugs: DataFrame
    diagnoses: DataFrame
    unclassified: list[dict]


def class_records(records: Records, definition: Definition) -> Classed:
    held = []  # so that their caches last until the end

    def terms(events: DataFrame, meanings: Mapping[str, Column], *counts: Column) -> DataFrame:
        found = F.array_compact(
            F.array(*(F.when(holds, name) for name, holds in meanings.items())).cast("array<string>")
        )
        held.append(counted := materialise(events.groupBy("code", "name").agg(F.count("*").alias("records"), *counts)))
        return materialise(records.describe(counted).withColumn("meanings", found), detach=True)

    readings = terms(
        records.measurements, {name: _coded(F.col("codes"), m.codes) for name, m in definition.measurements.items()}
    )
    diagnoses = terms(records.diagnoses, {name: _diagnosed(d) for name, d in definition.diagnoses.items()})
    classes = {
        name: reduce(or_, map(_contains, drugs), F.lit(False)) for name, drugs in definition.drug_classes.items()
    }
    drugs = terms(records.drugs, classes, F.count_distinct("person_id").alias("patients"))

    others = drugs.where(F.size("meanings") == 0).groupBy(F.coalesce("label", "code").alias("drug"))
    commonest = others.agg(F.sum("records").alias("exposures"), F.max("patients").alias("patients")).orderBy(
        F.desc("exposures"), "drug"
    )
    return Classed(
        _computed(_in_units(_with_meaning(records.measurements, readings), definition.measurements)),
        _computed(_with_end(_with_meaning(records.drugs, drugs), definition.supply_days)),
        _computed(_with_meaning(records.diagnoses, diagnoses)),
        [row.asDict() for row in commonest.limit(MOST_UNCLASSIFIED).collect()],
    )


def _computed(events: DataFrame) -> DataFrame:
    events = materialise(events.drop("code", "name", "unit", "unit_id", "ucum", "days_supply", MALFORMED))
    events.count()  # now, while the classed terms are still held
    return events


def _with_meaning(events: DataFrame, terms: DataFrame) -> DataFrame:
    """A damaged row stays, with or without a meaning, so that it is counted."""
    known = terms.select(
        F.col("code").alias("its_code"), F.col("name").alias("its_name"), F.explode("meanings").alias("meaning")
    )
    same = F.col("code").eqNullSafe(F.col("its_code")) & F.col("name").eqNullSafe(F.col("its_name"))
    fault = (
        F.when(F.col(MALFORMED), "malformed row")
        .when(F.col("person_id").isNull(), "no person")
        .when(F.col("day").isNull(), "no date")
    )
    kept = F.col("meaning").isNotNull() | F.col(MALFORMED) | F.col("fatal").isNotNull()
    return (
        events.join(F.broadcast(known), same, "left")
        .where(kept)
        .drop("its_code", "its_name")
        .withColumn("fault", fault)
    )


def _in_units(readings: DataFrame, measurements: Mapping[str, Measurement]) -> DataFrame:
    factors, offsets = {}, {}
    for name, measurement in measurements.items():
        same = dict.fromkeys([*measurement.unit, *([] if measurement.unit_required else [""])], (1.0,))
        for unit, (factor, *offset) in (same | measurement.units).items():
            key = f"{name} {unit_key(unit)}"
            factors[key], offsets[key] = factor, float(sum(offset))
    plain = F.translate(F.regexp_replace(F.lower(F.coalesce("unit", F.lit(""))), UNIT_NOISE, ""), *UNIT_SIGNS)
    keyed = readings.withColumn("key", F.concat_ws(" ", "meaning", plain))

    value = F.col("value") * look_up(factors, "key") + look_up(offsets, "key")
    low, high = (look_up({name: m.range[end] for name, m in measurements.items()}, "meaning") for end in (0, 1))
    fault = (
        F.when(F.col("value").isNull(), "no value")
        .when(F.isnan("value"), "not a number")
        .when(value.isNull(), F.concat(F.lit("unknown unit: "), F.coalesce("unit", F.lit("(none)"))))
        .when(~value.between(low, high), "impossible value")
    )
    return keyed.withColumns({"value": value, "fault": F.coalesce("fault", fault)}).drop("key")


def _with_end(drugs: DataFrame, supply_days: int) -> DataFrame:
    """Exports fill an unknown end with the start, so only a later one is believed. Many put the end on the day
    after the supply, which is the day on which a successor starts."""
    given, days = F.col("days_supply"), F.col("last") - F.col("day")
    supply = F.when(given.between(1, 36_500), given.cast("int")).otherwise(supply_days)
    last = F.when((days > 0) & ~days.eqNullSafe(given), F.col("last")).otherwise(F.col("day") + supply - 1)
    return drugs.withColumn("last", last)


def _coded(codes: Column, patterns: Iterable[str]) -> Column:
    """Case, dots and dashes play no part. * and ? are wildcards within the vocabulary's name or the code."""
    plain = (re.escape(re.sub(r"[._-]", "", pattern.lower())) for pattern in patterns)
    regex = "|".join(pattern.replace(r"\*", "[^:]*").replace(r"\?", "[^:]") for pattern in plain)
    return F.exists(codes, lambda code: F.translate(F.lower(code), "._- ", "").rlike(f"^(?:{regex})$"))


def _phrases(phrases: Iterable[str]) -> str:
    """A pattern for any of the phrases, whatever stands between their words."""
    spaced = (r"[^\p{L}\p{N}]+".join(re.findall(r"[^\W_]+", phrase.lower())) for phrase in phrases)
    return f"(?:{'|'.join(filter(None, spaced)) or '(?!)'})"


def _has_words(text: Column, phrases: Iterable[str]) -> Column:
    whole = rf"(?<!\p{{L}})(?<!\bnon[- ])(?<!\bpre-){_phrases(phrases)}(?!\p{{L}})"
    return F.lower(F.coalesce(text, F.lit(""))).rlike(whole)


def _diagnosed(diagnosis: Diagnosis) -> Column:
    """By code. A name counts if it is exactly one of those listed, or if neither a hierarchy nor ICD says more."""
    name, label = F.col("name"), F.lower(F.coalesce("label", F.lit("")))
    system = F.when(name.rlike(r"^[A-Za-z]\d\w\.?\w{0,4}$"), "ICD10:").when(name.rlike(r"^\d{3}\.\d\d?$"), "ICD9CM:")
    codes = F.array_compact(F.concat(F.coalesce("codes", F.array("code")), F.array(F.concat(system, name))))
    affirmed = F.regexp_replace(label, r"\b(without|w/o|no|not)\b[^,;]*", " ")
    named = _has_words(affirmed, diagnosis.names) & ~_has_words(label, diagnosis.unless + NOT_DIAGNOSED)
    known = F.col("placed").eqNullSafe(True) | _coded(codes, ["ICD*:*"])
    return _coded(codes, diagnosis.codes) | label.rlike(f"^{_phrases(diagnosis.names)}$") | (~known & named)


def _contains(drugs: Drugs) -> Column:
    """By the vocabulary's ingredients where a product has them, and otherwise by its name."""
    label, names = F.col("label"), F.concat_ws(" ; ", "label", "name")
    ingredients = F.when(F.size("ingredients") > 0, F.array_join("ingredients", " / ")).otherwise(label)
    form = _has_words(names, drugs.only) if drugs.only else F.lit(True)
    return _has_words(ingredients, drugs.ingredients) & form & ~_has_words(names, drugs.unless)
