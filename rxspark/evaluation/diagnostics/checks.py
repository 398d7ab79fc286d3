"""What a check is, and the two that take no pass over the visits.

A study must pass every check before its gain counts. Each says what it found and, if it failed, what to try.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np

from rxspark.evaluation.aipw.intervals import MIN_EFFECTIVE_VISITS, MIN_PATIENTS, Estimate
from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.method.arrays import Floats
from rxspark.procedure.data.leaks import Leak

PASSED, FAILED, SKIPPED = "passed", "failed", "skipped"
# How often each check may fail a sound study. With the LOSS_RISK, that is 2.5% in all.
BALANCE_RISK, CONTROL_RISK = 0.005, 0.01


@dataclass(frozen=True)
class Check:
    """`subject` is the feature, treatment or column that `value` and `limit` are about."""

    name: str
    result: str
    message: str
    value: float = nan
    limit: float = nan
    subject: str | None = None

    @property
    def is_unasked(self) -> bool:
        """No negative control was named."""
        return self.name == "negative_control" and self.subject is None

    @classmethod
    def from_limit(
        cls, name: str, value: float, limit: float, subject: str | None, passed: str, failed: str
    ) -> "Check":
        if isnan(value - limit):
            cure = "Add patients, or look for values of extreme size."
            return cls(
                name, SKIPPED, f'The check "{name}" gave no number, so it vouches for nothing. {cure}', subject=subject
            )
        result, message = (FAILED, failed) if value > limit else (PASSED, passed)
        return cls(name, result, message, float(value), float(limit), subject)


def check_leaks(leaks: Sequence[Leak]) -> Check:
    if not leaks:
        return Check("leaks", PASSED, "No feature gives away the outcome or the treatment.", 0.0, 0.0)
    return Check("leaks", FAILED, leaks[0].warning, len(leaks), 0.0, ", ".join(leaks[0].columns))


def check_sample_size(estimate: Estimate) -> Check:
    """The one check whose value must reach its limit. A small value is not shown."""
    size, limit = estimate.effective_sample_size, float(MIN_EFFECTIVE_VISITS)
    if size >= limit:
        return Check("sample_size", PASSED, f"The effective sample size is {size:,.0f} visits.", size, limit)
    why = estimate.note if isnan(size) else f"the evidence is worth fewer than {MIN_EFFECTIVE_VISITS} visits"
    cure = f"Add patients, or merge rare treatments. It takes {MIN_PATIENTS} test patients with an outcome, at least."
    shown = size if size >= MIN_COUNT else nan
    return Check("sample_size", FAILED, f"The study is too small: {why}. {cure}", shown, limit)


def severity(value: float, limit: float) -> float:
    """For finding the worst of several. One that is not a number is the worst."""
    return inf if isnan(value - limit) else abs(value) / limit


def main_treatments(treatments: Sequence[str], amounts: Floats) -> list[str]:
    """Those that a message names: the largest first, down to a third of its size."""
    return [treatments[m] for m in np.argsort(-amounts, kind="stable") if amounts[m] >= amounts.max() / 3]
