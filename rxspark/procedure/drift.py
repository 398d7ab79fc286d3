"""Comparing the visits to prescribe for with those that the model was trained on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np
import pandas as pd

from rxspark.config import DriftSettings
from rxspark.errors import DriftError, plural
from rxspark.method.arrays import Floats
from rxspark.method.encoding import Category, Number
from rxspark.procedure.batches import matrix, stacked
from rxspark.procedure.parameters import Parameters
from rxspark.procedure.visits import Visits
from rxspark.runtime.journal import Journal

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


def feature_drift(visits: Visits, parameters: Parameters, settings: DriftSettings) -> Iterator[Finding]:
    encoder, count = parameters.encoder, visits.census.usable
    trained = sum(group.visits for group in parameters.groups) + sum(parameters.too_small.values())
    low, high = np.transpose([number.limits for number in encoder.numbers] + [(-inf, inf)] * len(encoder.categories))

    def sums(batch: pd.DataFrame) -> Floats:
        """For each feature: the cells that are filled, their sum, and those out of range."""
        values = np.hstack([matrix(batch["numbers"]), np.where(pd.isna(stacked(batch["labels"])), np.nan, 0)])
        return np.column_stack(
            [(~np.isnan(values)).sum(0), np.nansum(values, 0), ((values < low) | (values > high)).sum(0)]
        )

    totals = visits.driver.total(visits.usable[["numbers", "labels"]], sums, np.zeros((len(low), 3)))
    features: list[Number | Category] = [*encoder.numbers, *encoder.categories]
    for feature, (filled, total, far) in zip(features, totals.tolist(), strict=True):
        name, gaps, usual = feature.column, 1 - filled / count, 1 - (feature.observed or 0) / trained
        if gaps - usual > settings.max_share:
            message = f'"{name}" is missing in {gaps:.0%} of these visits, against {usual:.0%} in training.'
            yield Finding("missing", name, f"{message} A typical value stands in for it.", count >= LEAST_VISITS)
        if far:
            message = f'"{name}" is far outside its training range in {plural(int(far), "visit")}. Check its unit.'
            yield Finding("out_of_range", name, message, far > FAR_SHARE * filled)
        if isinstance(feature, Number) and feature.observed and filled >= LEAST_VISITS:
            shift = (total / filled - feature.center) / feature.scale
            if abs(shift) > settings.max_shift + 3 / sqrt(filled):
                message = f'"{name}" averages {abs(shift):.1f} standard deviations {"more" if shift > 0 else "less"}'
                yield Finding("shift", name, f"{message} than in training. Check its unit and the cohort.", True)


def label_drift(
    count: int, without_model: int, new_levels: Mapping[str, int], parameters: Parameters, settings: DriftSettings
) -> Iterator[Finding]:
    def serious(affected: int, usual: float = 0) -> bool:
        return count >= LEAST_VISITS and affected / count - usual > settings.max_share

    if without_model:
        message = f"The current treatment of {plural(without_model, 'visit')} has no model, and so no prediction."
        yield Finding("new_treatment", "current_treatment", message, serious(without_model, parameters.unmodelled))
    for column, affected in new_levels.items():
        message = f'"{column}" has a level that training never saw in {plural(affected, "visit")}.'
        yield Finding("new_level", column, message, serious(affected))


def report(findings: list[Finding], settings: DriftSettings, journal: Journal) -> list[Finding]:
    if settings.action == "fail" and (serious := [finding.message for finding in findings if finding.serious]):
        raise DriftError(f"The visits differ from the training data (drift.action is fail). {' '.join(serious[:5])}")
    for finding in findings:
        journal.warn(finding.message)
    return findings
