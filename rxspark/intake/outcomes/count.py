"""Counts, and other amounts that are often zero."""

from collections.abc import Iterator, Sequence
from itertools import compress
from math import inf

from rxspark.config import OutcomeSettings
from rxspark.errors import InputError, quoted
from rxspark.intake.outcomes.base import FEW_ERRORS, Outcome, Wording
from rxspark.intake.outcomes.column import MASS, OutcomeColumn
from rxspark.method.arrays import Ints
from rxspark.method.links import Link

# Whole numbers from zero, with a median of no more than this, are a count.
SMALL_COUNT = 2
MIN_EVENTS = 10


class Count(Outcome):
    """Its mean is fitted by Poisson regression."""

    name, link, bounds, max_errors = "count", Link.LOG, (0, inf), FEW_ERRORS
    wording = Wording(
        score_scale="log of the mean",
        summary="The outcome is a count, or often zero. Predictions are means of {column}",
    )

    @classmethod
    def suits(cls, column: OutcomeColumn, settings: OutcomeSettings) -> bool:
        numbers = column.numbers
        if len(numbers.values) < 2 or numbers.values[0] != 0:
            return False
        is_small = not (numbers.values % 1).any() and numbers.quantile(0.5) <= SMALL_COUNT
        return is_small or numbers.counts[0] / numbers.total >= MASS

    def learn(self, future: OutcomeColumn, current: OutcomeColumn | None, settings: OutcomeSettings) -> None:
        if (future.numbers.values < 0).any():
            raise InputError(
                f"{future.label} has negative values, so it is no count. Correct them, or change outcome.kind."
            )
        super().learn(future, current, settings)

    def event_warnings(self, treatments: Sequence[str], visits: Ints, events: Ints) -> Iterator[str]:
        return too_few_events(treatments, events, "an outcome above zero")


def too_few_events(treatments: Sequence[str], events: Ints, what: str) -> Iterator[str]:
    if few := list(compress(treatments, events < MIN_EVENTS)):
        yield (
            f"Too few events: fewer than {MIN_EVENTS} visits had {what} under {quoted(few)}. Predictions for "
            "these are little more than chance, and may look far too low. Add visits, merge treatments, or list "
            "them in policy.never_recommend."
        )
