"""Counting the records that cannot be used, and stopping at those that discredit their table."""

from collections import Counter
from functools import reduce
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.classing import Classed
from rxspark.errors import InputError, plural
from rxspark.runtime.journal import Journal

MOST_ROWS = 1_000
# Losing more than this share of one measurement, class or diagnosis is worth a warning of its own.
NOTABLE = 0.1


def screen(persons: DataFrame, periods: DataFrame, classed: Classed, journal: Journal) -> list[dict[str, Any]]:
    """The rows of `dropped_records`."""
    nothing, malformed = F.lit(None).cast("string"), F.when(F.col("malformed"), "malformed row")
    tables = {
        "persons": persons.withColumns(
            {"meaning": nothing, "fault": F.coalesce(malformed, F.when(F.col("person_id").isNull(), "no person"))}
        ),
        "observation_periods": periods.withColumns(
            {"meaning": nothing, "fault": F.coalesce(malformed, F.when(F.col("first").isNull(), "no date"))}
        ),
        "measurements": classed.measurements,
        "drug_exposures": classed.drugs,
        "diagnoses": classed.diagnoses,
    }
    parts = (
        frame.select(F.lit(name).alias("source"), "person_id", "meaning", "fault", "fatal")
        for name, frame in tables.items()
    )
    known = persons.where(~F.col("malformed")).groupBy("person_id").agg(F.count("*").alias("namesakes"))
    rows = reduce(lambda a, b: a.unionByName(b), parts).join(known, "person_id", "left")
    fault = F.coalesce("fault", F.when(F.col("namesakes").isNull(), "unknown person")).alias("fault")
    counted = rows.groupBy("source", "meaning", fault, "fatal", (F.col("namesakes") > 1).alias("repeated")).count()
    counts = counted.orderBy(F.col("fatal").isNull(), F.desc("count")).limit(MOST_ROWS).collect()

    if fatal := sorted(row.fatal for row in counts if row.fatal):
        raise InputError(fatal[0])
    if not any(row.source == "persons" for row in counts):
        raise InputError("The table of persons has no rows. Check cohort.source.")
    if any(row.repeated for row in counts):
        raise InputError("The table of persons has ids that are repeated. Give each person one row.")

    totals, dropped = Counter[tuple[str, str]](), Counter[tuple[str, str, str]]()
    for row in counts:
        totals[row.source, row.meaning] += row["count"]
        if row.fault:
            dropped[row.source, row.meaning, row.fault] += row["count"]
    if dropped:
        journal.warn(f"Left out {plural(dropped.total(), 'unusable record')}: see the table dropped_records.")
    for (source, meaning, reason), count in dropped.items():
        if count > NOTABLE * totals[source, meaning]:
            share = f"{count / totals[source, meaning]:.0%}"
            journal.warn(f"Left out {share} of {meaning or source} in {source}: {reason.partition(':')[0]}.")
    return [
        {"source": source, "name": meaning, "reason": reason, "records": count}
        for (source, meaning, reason), count in sorted(dropped.items(), key=lambda item: (-item[1], str(item[0])))
    ]
