"""The tables of gains: by policy, between treatments, and by subgroup."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from rxspark.evaluation.aipw.intervals import estimate, interval, plain_interval
from rxspark.evaluation.aipw.scores import least_propensity
from rxspark.evaluation.design.privacy import MIN_COUNT, suppressed
from rxspark.evaluation.diagnostics import descriptive
from rxspark.evaluation.diagnostics.sensitivity import bias_scale, strength_to_erase
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.method.arrays import Floats

Row = dict[str, Any]


def by_policy(tested: OutOfFoldScores) -> Iterator[Row]:
    study, visits, repetitions = tested.study, tested.visits, tested.repetitions.values()
    known, practice = visits.has_outcome, tested.outcome.completed[tested.rows]
    for policy in [*tested.learned, *tested.fixed]:
        robust = tested.estimate(policy)
        row = {"policy": policy, "estimator": "doubly_robust"} | asdict(robust)
        if study.has_baselines and known.any():
            imputed = np.concatenate([repetition.imputed[policy] for repetition in repetitions])
            paper = plain_interval(study.sign * (visits.outcome - imputed)[known], visits.patient[known])
            yield {"policy": policy, "estimator": "imputed"} | asdict(paper) | _change(tested, imputed)
        if repetitions and not robust.note:
            row |= _change(tested, practice + tested.scores(policy).difference)
        yield row


def _change(tested: OutOfFoldScores, outcomes: Floats) -> Row:
    """The mean and deviation, over the repetitions, of an outcome's change from the current one."""
    now = tested.study.outcome.baseline(tested.visits.now)
    means = pd.Series(outcomes - now).groupby(tested.number).mean()
    return {"outcome_change": means.mean(), "outcome_change_sd": means.std()}


def contrasts(tested: OutOfFoldScores) -> list[Row]:
    """Each treatment for all against each other, where both have an estimate.

    Where a treatment must start, two are compared among the patients who might have started either.
    """
    study, sample, found = tested.study, tested.sample, {}
    names, must_start = study.treatments, study.config.policy.must_start
    always = [tested.fixed[f"always/{name}"] for name in names]
    likely = study.can_be_given(sample.rows) & (tested.nuisance.propensity >= least_propensity(len(names)))
    judged = [place for place, name in enumerate(names) if must_start or not tested.estimate(f"always/{name}").note]
    for one, other in combinations(judged, 2):
        rows = likely[:, one] & likely[:, other] if must_start else np.ones(len(sample), bool)
        first, second, patients = always[one][rows], always[other][rows], sample.patient[rows]
        if not must_start or not any(estimate(own, patients, study.sign).note for own in (first, second)):
            gain, low, high, *_ = vars(interval(first - second, patients, study.sign)).values()
            strength = strength_to_erase(abs(gain), bias_scale(first - second))
            found[one, other], found[other, one] = (gain, low, high, strength), (-gain, -high, -low, strength)
    columns = "treatment", "versus", "gain", "gain_low", "gain_high", "confounding_to_erase"
    return [dict(zip(columns, (names[a], names[b], *found[a, b]), strict=True)) for a, b in sorted(found)]


def by_subgroup(tested: OutOfFoldScores) -> Iterator[Row]:
    study, visits = tested.study, tested.visits
    for name, values in zip(study.extras.subgroups, visits.subgroups.T, strict=True):
        levels = descriptive.subgroup_levels(values, visits.patient)
        counts = suppressed(np.array([[(rows & tested.first_time).sum() for rows in levels.values()]]))[0]
        for (level, rows), count in zip(levels.items(), counts, strict=True):
            if len(np.unique(visits.patient[rows])) >= MIN_COUNT:
                yield {"subgroup": name, "level": level, "visits": count} | asdict(tested.estimate(study.policy, rows))
