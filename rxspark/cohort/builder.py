"""From records in the long form to a table of visits."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.cohort import attrition, features, lines
from rxspark.cohort.classing import class_records
from rxspark.cohort.records import Records
from rxspark.cohort.screening import screen
from rxspark.config.definition import OTHER_REGIMEN, Definition
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import look_up
from rxspark.errors import InputError
from rxspark.runtime.journal import Journal

EPOCH = date(1970, 1, 1)
STALE_DAYS = 90


@dataclass(frozen=True)
class Built:
    """`visits` is materialised. `tables` are the small ones that say what was left out."""

    visits: DataFrame
    tables: dict[str, list[dict[str, Any]]]
    counts: dict[str, Any]
    fingerprint: str
    synthetic: bool


def build_visits(records: Records, definition: Definition, as_of: date | None, journal: Journal) -> Built:
    """Nothing that is dated after `as_of` counts. By default it is the last day on which anyone was observed."""
    until = ((as_of or date.today()) - EPOCH).days
    with journal.stage("Classing the records"):
        classed = class_records(records, definition)
        persons, periods = materialise(records.persons), materialise(_periods(records, until))
        dropped = screen(persons, periods, classed, journal)

    with journal.stage("Laying out visits"):
        today = _as_of(periods, classed.drugs, until, as_of is not None, journal)
        measurements, drugs, diagnoses = (
            events.where(F.col("fault").isNull() & (F.col("day") <= today))
            for events in (classed.measurements, classed.drugs, classed.diagnoses)
        )
        bit = look_up(lines.class_bits(definition), "meaning").cast("long").alias("bit")
        exposures = drugs.select("person_id", bit, F.col("day").alias("first"), "last")
        exposures = materialise(lines.with_eras(exposures, definition.gap_days), detach=True)
        readings = materialise(features.daily_readings(measurements), detach=True)
        people = persons.where(~F.col("malformed") & F.col("person_id").isNotNull())
        observed = _observed(people, periods, today)
        patients = materialise(
            _patients(people, observed, exposures, readings, diagnoses, definition, today), detach=True
        )
        laid = materialise(lines.lay_visits(lines.merged(exposures).unionByName(observed), definition), detach=True)
        visits = materialise(_with_features(laid, patients, exposures, readings, definition, today), detach=True)

        steps = attrition.attrition(patients, laid, visits.where(~F.col("up_to_date")), definition)
        table = materialise(_table(visits, definition))
        up_to_date, digest, synthetic = table.agg(
            F.count_if("up_to_date"), F.bit_xor(F.xxhash64(*table.columns)), F.bool_or("synthetic")
        ).collect()[0]

    if emptied := attrition.emptied_by(steps):
        if not up_to_date:
            raise InputError(f"The cohort is empty. {emptied} Check the definition against the records.")
        journal.warn(f"The cohort has up-to-date visits, but none to train on. {emptied}")
    counts = {"as_of": str(EPOCH + timedelta(today)), "patients": steps[-1]["patients"], "visits": steps[-1]["visits"]}
    tables = {"attrition": steps, "unclassified_drugs": classed.unclassified, "dropped_records": dropped}
    return Built(table, tables, counts | {"up_to_date": up_to_date}, f"{digest % 2**64:016x}", synthetic)


def _periods(records: Records, until: int) -> DataFrame:
    """Where the source does not say, a person is observed from her first record of any kind to her last."""
    if records.periods is not None:
        return records.periods
    usable = ~F.col("malformed") & (F.col("day") <= until)
    days = (
        e.where(usable).select("person_id", "day") for e in (records.measurements, records.drugs, records.diagnoses)
    )
    by_person = reduce(lambda a, b: a.unionByName(b), days).groupBy("person_id")
    spans = by_person.agg(F.min("day").alias("first"), F.max("day").alias("last"))
    return spans.withColumns({"malformed": F.lit(False), "fatal": F.lit(None).cast("string")})


def _as_of(periods: DataFrame, drugs: DataFrame, until: int, given: bool, journal: Journal) -> int:
    """An open or future end says nothing about when the records were extracted."""
    ends = periods.where(~F.col("malformed")).select(F.col("last").alias("day"), F.lit(False).alias("drug"))
    starts = drugs.where(F.col("fault").isNull()).select("day", F.lit(True).alias("drug"))
    days = ends.unionByName(starts).where(F.col("day") <= until)
    last, last_drug = days.agg(F.max("day"), F.max(F.when(F.col("drug"), F.col("day")))).collect()[0]
    today = until if given or last is None else last
    if last_drug is not None and today - last_drug > STALE_DAYS:
        journal.warn(
            f"The last classed drug was recorded {today - last_drug:,} days before the up-to-date visits. If the "
            "records are behind, patients appear to have stopped their drugs: set cohort.as_of to their last day."
        )
    return today


def _observed(persons: DataFrame, periods: DataFrame, today: int) -> DataFrame:
    """Merged spans, within each person's life. A period without an end is still open."""
    known = periods.where(~F.col("malformed") & F.col("first").isNotNull()).select("person_id", "first", "last")
    spans = known.join(persons, "person_id", "inner").select(
        "person_id",
        F.lit(lines.OBSERVED).cast("long").alias("bit"),
        F.greatest("first", "born").alias("first"),
        F.least("last", "died", F.lit(today)).alias("last"),
    )
    return lines.merged(lines.with_eras(spans.where(F.col("first") <= F.col("last")), 0))


def _patients(
    persons: DataFrame,
    observed: DataFrame,
    exposures: DataFrame,
    readings: DataFrame,
    diagnoses: DataFrame,
    definition: Definition,
    today: int,
) -> DataFrame:
    """Every person, with the first criterion that she `failed` and whether she is `active`."""
    days = F.sum(F.col("last") - F.col("first") + 1).alias("observed_days")
    outcomes = readings.where(F.col("meaning") == definition.outcome)
    for facts in (
        observed.groupBy("person_id").agg(days, F.min("first").alias("first_seen"), F.max("last").alias("last_seen")),
        exposures.select("person_id", F.lit(True).alias("treated")).distinct(),
        outcomes.groupBy("person_id").agg(F.count("*").alias("outcome_days")),
        features.first_diagnoses(diagnoses),
    ):
        persons = persons.join(facts, "person_id", "left")
    active = (F.col("last_seen") >= today - definition.active_days) & ~(F.col("died") <= today).eqNullSafe(True)
    failed = attrition.first_failed(attrition.patient_criteria(definition, today))
    filled = persons.fillna(0, ["observed_days", "outcome_days"])
    return filled.select(
        "person_id",
        "born",
        "sex",
        "race",
        "synthetic",
        "diagnosed",
        "first_seen",
        "last_seen",
        active.alias("active"),
        failed.alias("failed"),
    )


def _with_features(
    laid: DataFrame, patients: DataFrame, exposures: DataFrame, readings: DataFrame, definition: Definition, today: int
) -> DataFrame:
    """The visits of the patients who passed, with an up-to-date one for each who is active.

    What she has taken since she was last observed is unknown, so her regimen of that day stands.
    """
    passed = patients.where(F.col("failed") == attrition.NONE_FAILED).drop("failed")
    now = passed.where("active").select("person_id", F.lit(today).alias("day"), F.col("last_seen").alias("moment"))
    dated = laid.join(passed, "person_id", "left_semi").unionByName(now, allowMissingColumns=True)
    visits = dated
    for known in (
        lines.current_regimens(dated, exposures, definition),
        features.measured(dated, readings, definition),
        features.future_outcomes(dated, readings, definition),
    ):
        visits = visits.join(known, list(lines.VISIT), "left")
    visits = visits.join(passed, "person_id", "inner").fillna(0, ["current"])
    failed = attrition.first_failed(attrition.visit_criteria(definition))
    return visits.withColumns({"up_to_date": F.col("regimen").isNull(), "failed": failed})


def _table(visits: DataFrame, definition: Definition) -> DataFrame:
    """A current treatment keeps its name even if it is rare, so that contraindications can see its classes."""
    past = ~F.col("up_to_date") & (F.col("failed") == attrition.NONE_FAILED)
    treatment = lines.regimen_name("regimen", definition)
    if definition.most_regimens:
        counted = visits.where(past).groupBy("regimen").count().orderBy(F.desc("count"), "regimen")
        commonest = [row.regimen for row in counted.limit(definition.most_regimens).collect()]
        treatment = F.when(F.col("regimen").isin(commonest), treatment).otherwise(OTHER_REGIMEN)
    day = F.date_from_unix_date("day")
    return visits.where(past | F.col("up_to_date")).select(
        F.concat_ws("@", "person_id", day.cast("string")).alias("visit_id"),
        F.col("person_id").alias("patient_id"),
        day.alias("visit_date"),
        "up_to_date",
        lines.regimen_name("current", definition).alias("current_treatment"),
        F.when(past, treatment).alias("treatment"),
        "future_outcome",
        *features.feature_columns(definition),
        "synthetic",
    )
