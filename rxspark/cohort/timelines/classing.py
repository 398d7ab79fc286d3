"""What each record means under a definition's concept sets. Each distinct code and name is classed once."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.sources.records import Records
from rxspark.cohort.timelines import hospital, supplies
from rxspark.config.code_lists import UNIT_NOISE, UNIT_SIGNS, Diagnosis, Drugs, Measurement, unit_key
from rxspark.config.definition import Definition
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import look_up
from rxspark.engine.spark_table import MALFORMED
from rxspark.runtime.journal import Journal

# A name with one of these is not the patient's diagnosis.
NOT_DIAGNOSED = ("family history", "fh", "screening", "suspected", "rule out", "risk of", "risk for", "at risk")
# A measurement with one of these in its name is of something else, whatever else the name says.
NOT_THE_SAME = (
    *("urine", "urinary", "stool", "csf", "fluid", "clearance", "ratio", "glomerular", "percentile", "goal"),
    *(
        "pulmonary",
        "oximetry",
        "corpuscular hemoglobin",
        "mch",
        "mchc",
        "distribution",
        "mean volume",
        "100 leukocytes",
    ),
)
MAX_UNCLASSIFIED = 50


@dataclass(frozen=True)
class ClassedRecords:
    """The records that the definition knows, each with its `meaning`, and a `fault` if it cannot be used.

    A drug has a row for each of its classes. `unclassified` has the rows of `unclassified_measurements`,
    and those of `unclassified_drugs` with at least how many `patients` took each.
    """

    measurements: DataFrame
    drugs: DataFrame
    diagnoses: DataFrame
    stays: DataFrame | None
    unclassified: dict[str, list[dict]]


def class_records(records: Records, definition: Definition, journal: Journal) -> ClassedRecords:
    held = []  # so that their caches last until the end

    def terms(events: DataFrame, meanings: Mapping[str, Column], *counts: Column) -> DataFrame:
        matched = F.array_compact(
            F.array(*(F.when(holds, name) for name, holds in meanings.items())).cast("array<string>")
        )
        held.append(counted := materialise(events.groupBy(*_term(events)).agg(F.count("*").alias("records"), *counts)))
        return materialise(records.describe(counted).withColumn("meanings", matched), detach=True)

    measured = {name: _coded(F.col("codes"), entry.codes) for name, entry in definition.measurements.items()}
    readings = terms(records.measurements, measured)
    diagnoses = terms(records.diagnoses, {name: _diagnosed(d) for name, d in definition.diagnoses.items()})
    classes = {
        name: reduce(or_, (_contains(entry, F.col("route")) for entry in drugs), F.lit(False))
        for name, drugs in definition.drug_classes.items()
    }
    drugs = terms(records.drugs, classes, F.count_distinct("person_id").alias("patients"))

    stays = hospital.open_stays(records, journal) if definition.outpatient_only else None
    measurements = _in_units(_with_meaning(records.measurements, readings), definition.measurements)
    exposures = supplies.with_end(_with_meaning(records.drugs, drugs), definition)
    exposures = _set_aside(
        exposures, F.when(_has_words(F.col("route"), definition.exclude_routes), hospital.OTHER_ROUTE)
    )
    if definition.outpatient_only:
        measurements = _set_aside(hospital.placed(measurements, stays), hospital.reading_set_aside())
        exposures = _set_aside(hospital.placed(exposures, stays), hospital.drug_set_aside())
    product = F.xxhash64(F.coalesce("code", F.lower("name"))).alias("product")
    return ClassedRecords(
        _computed(measurements, "value"),
        _computed(exposures, product, hospital.kind_at_home(), "last", "stopped", "adds"),
        _computed(_with_meaning(records.diagnoses, diagnoses)),
        stays,
        {
            "unclassified_drugs": _unclassified_drugs(drugs),
            "unclassified_measurements": _unclassified_measurements(readings, definition),
        },
    )


def _term(events: DataFrame) -> list[str]:
    """The columns that a record's meaning depends on."""
    return [name for name in ("code", "name", "route") if name in events.columns]


def _set_aside(events: DataFrame, why: Column) -> DataFrame:
    """This comes before a fault in the value: what is not wanted need not be sound."""
    return events.withColumn("fault", F.when(F.col(MALFORMED), F.col("fault")).otherwise(F.coalesce(why, "fault")))


def _computed(events: DataFrame, *columns: Column | str) -> DataFrame:
    events = materialise(events.select("person_id", "day", "meaning", "fault", "fatal", *columns))
    events.count()  # now, while the classed terms are still held
    return events


def _unclassified_drugs(terms: DataFrame) -> list[dict]:
    others = terms.where(F.size("meanings") == 0).groupBy(F.coalesce("label", "code").alias("drug"))
    counted = others.agg(F.sum("records").alias("exposures"), F.max("patients").alias("patients"))
    return [row.asDict() for row in counted.orderBy(F.desc("exposures"), "drug").limit(MAX_UNCLASSIFIED).collect()]


def _unclassified_measurements(terms: DataFrame, definition: Definition) -> list[dict]:
    """A name that fits several measurements is taken for the outcome, or else for the first."""
    label, wanted = F.col("label"), definition.measurements
    names = sorted(wanted, key=lambda name: name != definition.outcome)
    like = F.coalesce(*(F.when(_has_words(label, [name, *wanted[name].names]), name) for name in names))
    others = terms.where((F.size("meanings") == 0) & like.isNotNull() & ~_has_words(label, NOT_THE_SAME))
    counted = others.groupBy(like.alias("measurement"), "code", label.alias("name")).agg(
        F.sum("records").alias("readings")
    )
    commonest = counted.orderBy(F.col("measurement") != definition.outcome, F.desc("readings"), "code", "name")
    return [row.asDict() for row in commonest.limit(MAX_UNCLASSIFIED).collect()]


def _with_meaning(events: DataFrame, terms: DataFrame) -> DataFrame:
    """A damaged row stays, with or without a meaning, so that it is counted."""
    keys = {name: f"its_{name}" for name in _term(events)}
    known = terms.select(
        *(F.col(name).alias(its) for name, its in keys.items()), F.explode("meanings").alias("meaning")
    )
    same = [F.col(name).eqNullSafe(F.col(its)) for name, its in keys.items()]
    fault = (
        F.when(F.col(MALFORMED), "malformed row")
        .when(F.col("person_id").isNull(), "no person")
        .when(F.col("day").isNull(), "no date")
    )
    kept = F.col("meaning").isNotNull() | F.col(MALFORMED) | F.col("fatal").isNotNull()
    return events.join(F.broadcast(known), same, "left").where(kept).drop(*keys.values()).withColumn("fault", fault)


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


def _contains(drugs: Drugs, route: Column | None = None) -> Column:
    """By the vocabulary's ingredients where a product has them, and otherwise by its name."""
    ingredients = F.when(F.size("ingredients") > 0, F.array_join("ingredients", " / ")).otherwise(F.col("label"))
    names = F.concat_ws(" ; ", "label", "name", ingredients, *([] if route is None else [route]))
    form = _has_words(names, drugs.only) if drugs.only else F.lit(True)
    return _has_words(ingredients, drugs.ingredients) & form & ~_has_words(names, drugs.unless)
