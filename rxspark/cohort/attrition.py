"""The criteria for patients and visits, and how many each removes."""

from functools import reduce
from operator import or_
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.cohort.features import diagnosed_by
from rxspark.config.definition import Definition

Criteria = dict[str, Column]
# The `failed` of whatever meets every criterion.
NONE_FAILED = 1_000


def patient_criteria(definition: Definition, as_of: int) -> Criteria:
    """On a person's observed_days, diagnosed, treated and outcome_days."""
    criteria = {
        f"{definition.least_observed_days} days in the system": F.col("observed_days") >= definition.least_observed_days
    }
    criteria |= _required(definition, F.lit(as_of), "")
    criteria |= {f"no diagnosis of {name}": ~diagnosed_by(name, F.lit(as_of)) for name in definition.exclude_diagnoses}
    readings = f"readings of {definition.outcome} on {definition.least_outcome_readings} days"
    return criteria | {
        "a drug of a listed class": F.col("treated"),
        readings: F.col("outcome_days") >= definition.least_outcome_readings,
    }


def visit_criteria(definition: Definition) -> Criteria:
    prior = definition.least_prior_days
    seen = {f"{prior} days in the system by the visit": F.col("day") - F.col("first_seen") >= prior} if prior else {}
    return (
        seen
        | _required(definition, F.col("day"), " by the visit")
        | {
            f"a current reading of {definition.outcome}": F.try_element_at(
                "values", F.lit(definition.outcome)
            ).isNotNull(),
            "a future outcome, {} to {} days later".format(*definition.outcome_days): F.col(
                "future_outcome"
            ).isNotNull(),
        }
    )


def _required(definition: Definition, day: Column, when: str) -> Criteria:
    names = definition.require_diagnoses
    return (
        {f"a diagnosis of {' or '.join(names)}{when}": reduce(or_, (diagnosed_by(n, day) for n in names))}
        if names
        else {}
    )


def first_failed(criteria: Criteria) -> Column:
    failures = (F.when(~met.eqNullSafe(True), place) for place, met in enumerate(criteria.values()))
    return F.coalesce(*failures, F.lit(NONE_FAILED))


def attrition(patients: DataFrame, laid: DataFrame, visits: DataFrame, definition: Definition) -> list[dict[str, Any]]:
    """A row for each criterion. `laid` has everyone's visits, and `visits` those of the patients who passed."""
    counted = patients.join(laid.groupBy("person_id").count(), "person_id", "left").groupBy("failed")
    by_patient = {row[0]: row[1:] for row in counted.agg(F.count("*"), F.sum("count"), F.count("count")).collect()}
    by_visit = _by_failure(visits)
    lost = _by_failure(visits.groupBy("person_id").agg(F.max("failed").alias("failed")))

    removed: list[tuple[Any, ...]] = [
        (name, *by_patient.get(place, (0, 0))[:2]) for place, name in enumerate(patient_criteria(definition, 0))
    ]
    passed, _, with_visits = by_patient.get(NONE_FAILED, (0, 0, 0))
    removed.append((f"a regimen unchanged for {definition.line_days[0]} days", passed - with_visits, 0))
    removed += [
        (name, lost.get(place, 0), by_visit.get(place, 0)) for place, name in enumerate(visit_criteria(definition))
    ]

    people, total = (sum(counts[place] or 0 for counts in by_patient.values()) for place in (0, 1))
    rows = []
    for step, (name, fewer_people, fewer_visits) in enumerate([("in the records", 0, 0), *removed]):
        people, total = people - fewer_people, total - (fewer_visits or 0)
        left = {"step": step, "criterion": name, "patients": people, "visits": total}
        rows.append(left | {"patients_removed": fewer_people, "visits_removed": fewer_visits or 0})
    return rows


def _by_failure(frame: DataFrame) -> dict[int, int]:
    return {row.failed: row["count"] for row in frame.groupBy("failed").count().collect()}


def emptied_by(rows: list[dict[str, Any]]) -> str | None:
    """A sentence on the criterion that left no patient, if one did."""
    for row in rows:
        if not row["patients"]:
            return (
                f'None of the {row["patients_removed"]:,} remaining patients meets the criterion "{row["criterion"]}".'
            )
    return None
