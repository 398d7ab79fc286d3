"""The eligibility criteria that both designs share, and the attrition: the patients and visits that each removes."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.cohort.designs.features import age, diagnosed_by
from rxspark.config.definition import Definition

Criteria = dict[str, Column]
# For each criterion, the patients and the visits that it removes.
Removed = dict[str, tuple[int, ...]]
# The `failed` of whatever meets every criterion.
NONE_FAILED = 1_000


def inclusion_criteria(definition: Definition, day: Column, when: str) -> Criteria:
    if not (names := definition.require_diagnoses):
        return {}
    return {
        f"a diagnosis of {' or '.join(names)}{when}": reduce(or_, (diagnosed_by(definition, n, day) for n in names))
    }


def exclusion_criteria(definition: Definition, day: Column, when: str) -> Criteria:
    return {
        f"no diagnosis of {name}{when}": ~diagnosed_by(definition, name, day) for name in definition.exclude_diagnoses
    }


def history_and_age_criteria(definition: Definition) -> Criteria:
    criteria, prior = {}, definition.least_prior_days
    if prior:
        criteria[f"{prior} days in the system by the visit"] = F.col("day") - F.col("first_seen") >= prior
    if definition.least_age:
        criteria[f"known to be {definition.least_age} or older at the visit"] = age() >= definition.least_age
    return criteria


def first_failed(criteria: Criteria, start: int = 0) -> Column:
    failures = (F.when(~met.eqNullSafe(True), place) for place, met in enumerate(criteria.values(), start))
    return F.coalesce(*failures, F.lit(NONE_FAILED))


def removed_by(visits: DataFrame, criteria: Sequence[str]) -> tuple[Removed, int, int]:
    """From the criterion that each visit `failed`, and with the patients and visits that there were before.

    A patient is removed by the criterion that takes the last of her visits.
    """
    counted = visits.groupBy("person_id", "failed").count()
    last = F.col("failed") == F.max("failed").over(Window.partitionBy("person_id"))
    rows = counted.withColumn("last", last).groupBy("failed").agg(F.count_if("last"), F.sum("count")).collect()
    counts = {row[0]: row[1:] for row in rows}
    removed = {name: counts.get(place, (0, 0)) for place, name in enumerate(criteria)}
    return removed, sum(row[1] for row in rows), sum(row[2] for row in rows)


def steps(people: int, visits: int, removed: Mapping[str, tuple[int, ...]]) -> list[dict[str, Any]]:
    """The rows of the table `attrition`."""
    rows = []
    for step, (name, (fewer_people, fewer_visits)) in enumerate({"in the records": (0, 0), **removed}.items()):
        people, visits = people - fewer_people, visits - fewer_visits
        left = {"step": step, "criterion": name, "patients": people, "visits": visits}
        rows.append(left | {"patients_removed": fewer_people, "visits_removed": fewer_visits})
    return rows


def emptied_by(rows: list[dict[str, Any]]) -> str | None:
    """A sentence on the criterion that left no patient, if one did."""
    for row in rows:
        if not row["patients"]:
            return (
                f'None of the {row["patients_removed"]:,} remaining patients meets the criterion "{row["criterion"]}".'
            )
    return None
