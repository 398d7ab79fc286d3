"""What a fit found that makes a comparison of treatments unsafe, and the moves that are withheld for it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.context.calendar import unequal_follow_up
from rxspark.method.links import Link

Kind = Literal["loss", "death", "era", "extremes", "trend", "sites", "whole_sites", "follow_up"]


@dataclass(frozen=True)
class Concern:
    """A `treatment` may be at fault `versus` another: it has more losses or deaths, or is of an earlier era."""

    kind: Kind
    treatment: int | None = None
    versus: int | None = None
    amount: float = 0.0


@dataclass(frozen=True)
class Concerns:
    """Of a model with this many treatments."""

    groups: int
    found: tuple[Concern, ...]

    @property
    def withheld(self) -> Flags:
        """From the row to the column. Only a move away from more deaths is safe all the same.

        The last row is for a patient who cannot stay. She is not given a treatment that is at fault.
        """
        moves = np.zeros((self.groups + 1, self.groups), bool)
        for concern in self.found:
            if concern.versus is not None:
                moves[[concern.versus, -1], concern.treatment] = True
                moves[concern.treatment, concern.versus] |= concern.kind != "death"
        return moves


def follow_up_concerns(day: Floats, outcome: Floats, group: Ints, link: Link) -> list[Concern]:
    """Only events and counts add up over the time for which a patient is followed."""
    ratio = None if link is Link.IDENTITY else unequal_follow_up(day, outcome, group)
    return [] if ratio is None else [Concern("follow_up", amount=ratio)]
