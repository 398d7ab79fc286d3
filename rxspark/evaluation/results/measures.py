"""The single figures beside the verdict, and the evidence on whether personalising is worth it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from rxspark.evaluation.aipw.intervals import MIN_PATIENTS, Estimate, interval
from rxspark.evaluation.aipw.scores import AipwScores, score
from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.evaluation.diagnostics import sensitivity
from rxspark.evaluation.diagnostics.covariates import Described
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.evaluation.policies.reference_policies import BEST_SINGLE, TREE
from rxspark.method.policy.switch_rule import NOTHING

FIFTHS = 5


@dataclass(frozen=True)
class Measure:
    """`low` and `high` are its 95% interval, if it has one. `subject` is the treatment or feature that it is about."""

    value: float
    low: float = nan
    high: float = nan
    subject: str | None = None

    @classmethod
    def from_estimate(cls, found: Estimate, subject: str | None = None) -> "Measure":
        return cls(found.gain, found.gain_low, found.gain_high, subject)


Measures = Iterator[tuple[str, Measure]]


def changes(tested: OutOfFoldScores) -> Measures:
    """The shares whose treatment would change. A share that stands for a few patients is NaN."""
    visits, choice = tested.visits[tested.first_time], tested.prescribed.choice[tested.first_time]
    switched = (choice != visits.current) & (choice != NOTHING)
    patients, changed = len(np.unique(visits.patient)), len(np.unique(visits.patient[switched]))
    shown = nan if 0 < changed < MIN_COUNT or 0 < patients - changed < MIN_COUNT else 1.0
    yield "patients_changed", Measure(shown * changed / patients)
    yield "visits_changed", Measure(shown * float(switched.mean()))
    if not tested.study.current_is_given:
        yield (
            "visits_unlike_practice",
            Measure(round(float(((choice != visits.given) & (choice != NOTHING)).mean()), 2)),
        )


def excess_deaths(tested: OutOfFoldScores) -> Estimate:
    """The risk of dying before the outcome under the policy, less that in practice."""
    return interval(score(tested.plan, tested.nuisance.death(tested.sample)[tested.rows]), tested.visits.patient, -1)


def robustness(tested: OutOfFoldScores, described: Described, found: Estimate) -> Measures:
    """What it would take to erase the gain. The `low` of each is what it takes for the interval to reach zero."""
    scale, gains = (
        sensitivity.bias_scale(tested.scores(tested.study.policy)),
        (found.gain, found.gain_low, found.gain_high),
    )
    yield "bias_scale", Measure(scale)
    gain, low, high = (sensitivity.strength_to_erase(own, scale) for own in gains)
    yield "confounding_to_erase", Measure(gain, low, high)
    if feature := sensitivity.strongest_feature(tested, described):
        yield "strongest_feature", Measure(feature.strength, subject=feature.name)
        yield "strongest_feature_of_outcome", Measure(feature.of_outcome, subject=feature.name)
        yield "strongest_feature_of_treatment", Measure(feature.of_treatment, subject=feature.name)
    for name, exposure in zip(
        ("loss_to_erase", "two_way_loss_to_erase"), sensitivity.loss_exposures(tested), strict=True
    ):
        if exposure:
            gain, low, high = (max(own, 0) / exposure for own in gains)
            yield name, Measure(gain, low, high)


def personalising(tested: OutOfFoldScores) -> Measures:
    """The policy against the two simple ones. The single treatment that is named is the one that most splits chose."""
    study, singles = tested.study, Counter(own.single for own in tested.configured)
    single, splits = singles.most_common(1)[0]
    yield "best_single_agreement", Measure(splits / singles.total(), subject=study.treatments[single])
    for versus in (BEST_SINGLE, TREE):
        if not tested.estimate(versus).note:
            scores, inflation = (
                tested.scores(study.policy) - tested.scores(versus),
                tested.inflation(study.policy, versus),
            )
            found = interval(scores, tested.visits.patient, study.sign, inflation)
            yield (
                f"gain_over_{versus}",
                Measure.from_estimate(found, study.treatments[single] if versus == BEST_SINGLE else None),
            )


def benefit_by_fifths(tested: OutOfFoldScores) -> list[dict[str, Any]]:
    """Visits are ranked within their split. Across splits, a test set's luck would run against its predictions."""
    scores, patients = AipwScores.joined([own.benefit for own in tested.configured]), tested.visits.patient
    predicted = np.where(scores.counted, tested.prescribed.benefit, np.nan)
    ranks = pd.Series(predicted).groupby(tested.number).rank(method="first", pct=True)
    fifths = [(np.ceil(FIFTHS * ranks.round(9)) == number + 1).to_numpy() for number in range(FIFTHS)]
    if min(len(np.unique(patients[rows & tested.visits.has_outcome])) for rows in fifths) < MIN_PATIENTS:
        return []
    found = [interval(scores[rows], patients[rows], tested.study.sign) for rows in fifths]
    return [
        {"fifth": number + 1, "visits": len(np.unique(tested.rows[rows])), "predicted": predicted[rows].mean()}
        | {"observed": own.gain, "observed_low": own.gain_low, "observed_high": own.gain_high}
        for number, (rows, own) in enumerate(zip(fifths, found, strict=True))
    ]
