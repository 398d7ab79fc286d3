"""The checks that a study must pass before its gain counts. Each says what it found and, if it failed, what to try."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import nan
from typing import Any

import numpy as np
from scipy.special import ndtri

from rxspark.errors import quoted
from rxspark.evaluation.aipw.intervals import (
    MAX_CLIPPED,
    MIN_EFFECTIVE_VISITS,
    MIN_PATIENTS,
    Estimate,
    estimate,
    interval,
)
from rxspark.evaluation.aipw.scores import MIN_FOLLOWED, Endpoint, PolicyShift, score
from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.diagnostics.balance import MAX_IMBALANCE
from rxspark.evaluation.diagnostics.covariates import Described
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.method.arrays import Flags, Floats

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
# How often each check may fail a sound study. Together that is 2.5%.
BALANCE_RISK, LOSS_RISK, CONTROL_RISK = 0.005, 0.01, 0.01
MAX_EXCESS_LOSS = 0.1
# The policy relies on a treatment that gets this share of its departures, or gives this share of a clear gain.
USED, DECISIVE = 0.1, 1 / 3


@dataclass(frozen=True)
class Check:
    """`subject` is the feature, treatment or column that `value` and `limit` are about."""

    name: str
    result: str
    message: str
    value: float = nan
    limit: float = nan
    subject: str | None = None

    @classmethod
    def from_limit(
        cls, name: str, value: float, limit: float, subject: str | None, passed: str, failed: str
    ) -> "Check":
        result, message = (FAILED, failed) if value > limit else (PASSED, passed)
        return cls(name, result, message, float(value), float(limit), subject)


def of_leaks(study: Study) -> Check:
    if not study.leaks:
        return Check("leaks", PASSED, "No feature gives away the outcome or the treatment.", 0.0, 0.0)
    return Check("leaks", FAILED, study.leaks[0].warning, len(study.leaks), 0.0, ", ".join(study.leaks[0].columns))


def of_size(found: Estimate) -> Check:
    """The one check whose value must reach its limit. A small value is not shown."""
    size, least = found.effective_sample_size, float(MIN_EFFECTIVE_VISITS)
    if size >= least:
        return Check("sample_size", PASSED, f"The effective sample size is {size:,.0f} visits.", size, least)
    why = found.note if np.isnan(size) else f"the evidence is worth fewer than {MIN_EFFECTIVE_VISITS} visits"
    cure = f"Add patients, or merge rare treatments. It takes {MIN_PATIENTS} test patients with an outcome, at least."
    return Check(
        "sample_size", FAILED, f"The study is too small: {why}. {cure}", size if size >= MIN_COUNT else nan, least
    )


def of_overlap(tested: OutOfFoldScores, described: Described, share: float) -> Check:
    fine = f"Similar patients had the recommended treatment for {1 - share:.0%} of the departures from practice."
    if share <= MAX_CLIPPED:
        return Check("overlap", PASSED, fine, share, MAX_CLIPPED)
    target, plan = tested.outcome[tested.rows], tested.plan
    blind = plan.moves * target.clipped * target.counted[:, None]
    if plan.unseen.sum() > blind.sum():
        treatments, subject = "a current treatment that has no model", None
    else:
        subject = (names := _main_treatments(tested.study, blind.sum(axis=0)))[0]
        treatments = quoted(names)
    if subject and tested.study.treatments.index(subject) not in tested.sample.given:
        message = (
            f'The policy recommends "{subject}", and no visit that can be judged had it. Evaluate again when such '
            "visits have their outcomes, or list it under policy.never_recommend."
        )
        return Check("overlap", FAILED, message, share, MAX_CLIPPED, subject)
    marked = _marks(described, described.values[tested.rows], blind.sum(axis=1) + plan.unseen)
    unfollowed = (blind * (target.propensity >= MIN_FOLLOWED)).sum() > blind.sum() / 2
    message = (
        f"There is no overlap for {share:.0%} of the departures from practice. They are to {treatments}, which "
        f"such patients hardly ever get{' with a known outcome' * bool(unfollowed)}."
        + (f" These patients stand out in {quoted(marked)}." if marked else "")
        + " Turn on policy.support, forbid these moves with policy.rules, or leave such patients out of the table."
    )
    return Check("overlap", FAILED, message, share, MAX_CLIPPED, subject)


def of_balance(rows: Sequence[dict[str, Any]]) -> Check:
    if not rows:
        return Check("balance", SKIPPED, "No feature can be shown.")
    worst, *_ = ranked = sorted(rows, key=lambda row: -abs(row["after"]) / row["limit"])
    failing = [row["feature"] for row in ranked if abs(row["after"]) > row["limit"]]
    is_close = max(abs(row["after"]) for row in rows) <= MAX_IMBALANCE
    passed = "After weighting, the patients who had the recommended treatment are like all patients in every feature"
    treatment = f'"{worst["treatment"]}"' if worst["treatment"] else "the recommended treatment"
    failed = (
        f"After weighting, the patients who had {treatment} still differ from those they stand for in "
        f"{quoted(failing, 3)}, by {abs(worst['after']):.2f} standard deviations. Leave out the patients who could "
        "have had only one treatment, or turn on policy.support. If you gave evaluation.propensities, check them."
    )
    passed += "." if is_close else ", as far as a study of this size can tell."
    return Check.from_limit("balance", abs(worst["after"]), worst["limit"], worst["feature"], passed, failed)


def of_loss(tested: OutOfFoldScores, parts: Mapping[str, Flags]) -> Check:
    """Among the patients whom the policy moves to a treatment: the loss on it, against that on what they had."""
    study, patients = tested.study, tested.visits.patient
    if not tested.sample.lost.any():
        return Check("loss", PASSED, "No patient was lost to follow-up.", 0.0, MAX_EXCESS_LOSS)
    target = tested.nuisance.loss(tested.sample)[tested.rows]
    plans = [own for kept in parts.values() for own in _by_origin(tested.plan, kept & ~target.clipped, target)]
    checks = [Check("loss", PASSED, "The policy changes no treatment, so no loss can mislead.", 0.0, MAX_EXCESS_LOSS)]
    for plan in plans:
        scores = score(plan, target)
        if not (moved := scores.departure[scores.counted].mean()):
            continue
        excess = interval(scores, patients, -1)
        value, limit = excess.gain / moved, MAX_EXCESS_LOSS - ndtri(LOSS_RISK / len(plans)) * excess.error / moved
        origins = np.bincount(target.given, plan.moves.sum(axis=1), study.groups)
        sides = [_main_treatments(study, own) for own in (plan.moves.sum(axis=0), origins)]
        more, fewer = sides if value > 0 else sides[::-1]
        passed = "Outcomes are not clearly missing more often on one treatment than on another, among similar patients."
        failed = (
            f"The loss of outcomes on {quoted(more, 3)} is {100 * abs(value):.0f} percentage points higher than among "
            f"similar patients on {quoted(fewer, 3)}. Those who left may have fared worse, and no weighting can tell. "
            "Find their outcomes, or count leaving as a bad outcome. If these visits are only too recent, say so with "
            "columns.visit_date or columns.no_outcome_reason."
        )
        checks.append(Check.from_limit("loss", abs(value), limit, more[0], passed, failed))
    return max(checks[1:] or checks, key=lambda check: check.value / check.limit)


def of_controls(tested: OutOfFoldScores) -> Iterator[Check]:
    study, names = tested.study, list(tested.study.extras.controls)
    if not names:
        yield Check("negative_control", SKIPPED, "None is named in evaluation.negative_controls.")
    for number, name in enumerate(names):
        target = tested.nuisance.control(tested.sample, number)[tested.rows]
        change = estimate(score(tested.plan, target), tested.visits.patient, -1, tested.inflation(study.policy))
        if change.note or np.nanmin(target.observed) == np.nanmax(target.observed):
            why = "is known for too few of the patients who are compared" if change.note else "never varies"
            yield Check("negative_control", SKIPPED, f'"{name}" {why}.', subject=name)
            continue
        limit = -ndtri(CONTROL_RISK / 2 / len(names)) * change.error
        passed = f'The policy seems to do nothing to "{name}", which no treatment can affect.'
        failed = (
            f'The policy seems to {"raise" if change.gain > 0 else "lower"} "{name}" by {abs(change.gain):.2g}, though '
            "no treatment can affect it. So the patients differ in ways that the features miss. Add features for "
            f'whatever bears on "{name}" and on the choice of treatment.'
        )
        yield Check.from_limit("negative_control", abs(change.gain), limit, name, passed, failed)


def relied_on(tested: OutOfFoldScores, found: Estimate) -> dict[str, Flags]:
    """A mark for each treatment that the policy relies on. The others get one together, if it relies on them so."""
    moves, outcome, groups = tested.plan.moves.sum(axis=0), tested.outcome[tested.rows], tested.study.groups

    def matters(kept: Flags) -> bool:
        if not moves[kept].any() or moves[kept].sum() >= USED * moves.sum():
            return bool(moves[kept].any())
        gain = -tested.study.sign * np.nanmean(score(tested.plan.only(kept), outcome).difference)
        return bool(found.gain_low > 0 and gain >= DECISIVE * found.gain)

    each = zip(tested.study.treatments, np.eye(groups, dtype=bool), strict=True)
    alone = {name: own for name, own in each if matters(own)}
    rest = ~np.any([np.zeros(groups, bool), *alone.values()], axis=0)
    return alone | ({"(the others)": rest} if matters(rest) else {})


def _by_origin(whole: PolicyShift, kept: Flags, target: Endpoint) -> Iterator[PolicyShift]:
    """Some moves, and then those from each main origin. More loss on one origin can hide less on another."""
    yield (plan := whole.only(kept))
    amounts = np.bincount(target.given, plan.moves.sum(axis=1))
    main = (amounts > 0) & (amounts >= min(USED * whole.moves.sum(), DECISIVE * amounts.sum()))
    for origin in np.flatnonzero(main) if np.count_nonzero(amounts) > 1 else ():
        chances = plan.chances(target.propensity)
        chances[:, origin] = 0
        yield PolicyShift(
            chances * (target.given == origin)[:, None], chances * target.propensity[:, [origin]], plan.unseen
        )


def _main_treatments(study: Study, amounts: np.ndarray) -> list[str]:
    """The largest first, down to a third of its size."""
    return [study.treatments[m] for m in np.argsort(-amounts, kind="stable") if amounts[m] >= amounts.max() / 3]


def _marks(described: Described, values: Floats, weights: Floats) -> list[str]:
    """The features in which the weighted visits differ most from all, whether in their mean or in their spread."""
    values, weights = values - values.mean(axis=0), weights / weights.sum()
    spread = np.sqrt(weights @ values**2) - values.std(axis=0)
    distance = np.maximum(np.abs(weights @ values), spread)
    least = max(0.3, 4 * np.sqrt(weights @ weights), distance.max(initial=0) / 2)
    return [described.names[place] for place in np.argsort(-distance, kind="stable")[:3] if distance[place] >= least]
