"""How many training visits made each move, and how many had the event. Too few of either is said."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.errors import quoted
from rxspark.method.arrays import Ints
from rxspark.method.labels import label_key, treatment_positions
from rxspark.method.links import OutcomeKind
from rxspark.procedure.driver import Driver, Rows

LEAST_EVENTS = 10


def current_is_given(config: Config) -> bool:
    """Whether the treatment given stands in for the current one, as in a trial."""
    columns = config.columns
    return label_key(columns.current_treatment or columns.treatment) == label_key(columns.treatment)


@dataclass(frozen=True)
class Tallies:
    """Rows are the current treatments, and columns those given. The first of each is for all that have no model.

    `events` are the visits whose outcome is not zero.
    """

    visits: Ints
    events: Ints

    @classmethod
    def of(cls, driver: Driver, visits: Rows, treatments: Sequence[str]) -> "Tallies":
        needed = visits[["current_treatment", "treatment", "future_outcome"]]
        return cls(*driver.total(needed, partial(_count, treatments), np.zeros((2, *[len(treatments) + 1] * 2), int)))

    @property
    def unmodelled(self) -> float:
        """The share of the visits whose current treatment has no model."""
        return float(self.visits[0].sum() / self.visits.sum())

    def by_origin(self, config: Config) -> Ints:
        """Origins × treatments."""
        return self.visits[:, 1:].sum(axis=0, keepdims=True) if current_is_given(config) else self.visits[:, 1:]

    def warnings(self, treatments: Sequence[str], kind: OutcomeKind, config: Config) -> Iterator[str]:
        visits, events = self.visits[:, 1:].sum(axis=0), self.events[:, 1:].sum(axis=0)
        if kind in ("binary", "count") and (few := list(compress(treatments, events < LEAST_EVENTS))):
            what = "the event" if kind == "binary" else "an outcome above zero"
            yield (
                f"Too few events: fewer than {LEAST_EVENTS} visits had {what} under {quoted(few)}. Predictions for "
                "these are little more than chance, and may look far too low. Add visits, merge treatments, or list "
                "them in policy.never_recommend."
            )
        if kind == "binary" and (few := list(compress(treatments, visits - events < LEAST_EVENTS))):
            yield (
                f"Too few visits without the event: fewer than {LEAST_EVENTS} under {quoted(few)}. Predictions for "
                "these are little more than chance. A blank outcome counts as not measured, and not as no event."
            )
        if not current_is_given(config) and self.visits[:, 1:].sum() == self.visits.diagonal()[1:].sum():
            yield (
                "No training visit changed treatment, so nothing shows what a switch would do. If the treatment was "
                "assigned at the visit, as in a trial, leave columns.current_treatment out."
            )


def _count(treatments: Sequence[str], batch: pd.DataFrame) -> Ints:
    old, new = (treatment_positions(batch[name], treatments) + 1 for name in ("current_treatment", "treatment"))
    counts = np.zeros((2, len(treatments) + 1, len(treatments) + 1), int)
    np.add.at(counts[0], (old, new), 1)
    np.add.at(counts[1], (old, new), batch["future_outcome"].to_numpy() != 0)
    return counts
