"""Comparing the visits to prescribe for with those that the model was trained on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf, sqrt

from pyspark.sql import functions as F

from rxspark.config import DriftSettings
from rxspark.engine.cluster import pick
from rxspark.engine.visits import Visits
from rxspark.errors import DriftError, plural
from rxspark.journal import Journal
from rxspark.method.model import Parameters

# Fewer visits than this say little about a distribution.
LEAST_VISITS = 20
FAR_SHARE = 0.01


@dataclass(frozen=True)
class Finding:
    """One that is not `serious` is only ever a warning."""

    kind: str
    column: str
    message: str
    serious: bool


def measurement_drift(visits: Visits, parameters: Parameters, settings: DriftSettings) -> Iterator[Finding]:
    if not (numbers := parameters.encoder.numbers):
        return
    count, value = visits.census.usable, F.col("value")
    trained = sum(group.visits for group in parameters.groups) + sum(parameters.too_small.values())
    low, high = (pick([number.limits[end] for number in numbers], "place") for end in (0, 1))
    values = visits.usable.select(F.posexplode("numbers").alias("place", "value")).groupBy("place")
    for place, filled, mean, far in sorted(
        values.agg(F.count(value), F.avg(value), F.count_if(~value.between(low, high))).collect()
    ):
        number = numbers[place]
        name, gaps, usual = number.column, 1 - filled / count, 1 - number.observed / trained
        if gaps - usual > settings.max_share:
            message = f'"{name}" is missing in {gaps:.0%} of these visits, against {usual:.0%} in training.'
            yield Finding("missing", name, f"{message} Its training median stands in for it.", count >= LEAST_VISITS)
        if far:
            message = f'"{name}" is far outside its training range in {plural(far, "visit")}. Check its unit.'
            yield Finding("out_of_range", name, message, far > FAR_SHARE * filled)
        shift = (mean - number.center) / number.scale if filled >= LEAST_VISITS and number.limits[1] < inf else 0
        if shift and abs(shift) > settings.max_shift + 3 / sqrt(filled):
            message = f'"{name}" averages {abs(shift):.1f} standard deviations {"more" if shift > 0 else "less"}'
            yield Finding("shift", name, f"{message} than in training. Check its unit and the cohort.", True)


def label_drift(
    count: int, without_model: int, new_levels: Mapping[str, int], settings: DriftSettings
) -> Iterator[Finding]:
    def serious(affected: int) -> bool:
        return count >= LEAST_VISITS and affected > settings.max_share * count

    if without_model:
        message = f"The current treatment of {plural(without_model, 'visit')} has no model, and so no prediction."
        yield Finding("new_treatment", "current_treatment", message, serious(without_model))
    for column, affected in new_levels.items():
        message = f'"{column}" has a level that training never saw in {plural(affected, "visit")}.'
        yield Finding("new_level", column, message, serious(affected))


def report(findings: list[Finding], settings: DriftSettings, journal: Journal) -> list[Finding]:
    if settings.action == "fail" and (serious := [finding.message for finding in findings if finding.serious]):
        raise DriftError(f"The visits differ from the training data (drift.action is fail). {' '.join(serious[:5])}")
    for finding in findings:
        journal.warn(finding.message)
    return findings
