"""The treatment that comes first overall, by its average treatment effects (ATE) against the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from rxspark.evaluation.design.study import Study
from rxspark.evaluation.results.gains import Row


@dataclass(frozen=True)
class Leader:
    """`contrasts` are against each other treatment, the closest first.

    The checks of a policy that moves few patients say little about these. So giving the leader to all is put through
    the same checks. `doubts` names those that it fails, and `deaths` if more patients would die. One that
    was `passed_over` for its doubts is left out of the contrasts.
    """

    contrasts: Sequence[Row]
    doubts: Sequence[str] = ()
    passed_over: "Leader | None" = None

    @classmethod
    def from_contrasts(cls, study: Study, rows: Sequence[Row]) -> "Leader | None":
        """Of those that may be recommended. Where a drug is added on, each contrast is among other patients."""
        names = list(compress(study.treatments, study.candidates))
        against = [[row for row in rows if row["treatment"] == name and row["versus"] in names] for name in names]
        best = max(filter(None, against), key=lambda own: min(row["gain"] for row in own), default=None)
        return cls(sorted(best, key=lambda row: row["gain_low"])) if best and not study.design.adds_on else None

    @property
    def treatment(self) -> str:
        return str(self.contrasts[0]["treatment"])

    @property
    def is_clear(self) -> bool:
        """Whether it passes the checks, and its interval against each of the others lies above zero."""
        return bool(self.contrasts[0]["gain_low"] > 0 and not self.doubts)
