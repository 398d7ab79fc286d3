"""Counts of the input. A backend counts, and this puts its figures together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Overview(NamedTuple):
    """`repeats` are the rows whose visit id an earlier row has. `noted` says that some cell has a note. `rules`
    counts, for each rule, the usable visits for which it holds and those for which it is unknown."""

    rows: int
    repeats: int
    fingerprint: int
    synthetic: bool
    noted: bool
    rules: list[tuple[int, int]]


class Stratum(NamedTuple):
    """Rows that are alike in these four ways. `treatment` is None unless they are trained on."""

    rejection: str | None
    has_outcome: bool
    no_outcome_reason: str | None
    treatment: str | None
    visits: int
    patients: int


def by_treatment(strata: Sequence[Stratum]) -> tuple[Counter[str], Counter[str]]:
    """The visits and the patients to train on, by the treatment's spelling."""
    trained = {stratum.treatment: stratum for stratum in strata if stratum.treatment}
    visits = Counter({spelling: stratum.visits for spelling, stratum in trained.items()})
    return visits, Counter({spelling: stratum.patients for spelling, stratum in trained.items()})


@dataclass(frozen=True)
class Census:
    """`visits` and `patients` are those to train on, by the treatment's spelling. `losses` counts those without an
    outcome that give a reason."""

    rows: int
    rejected: Counter[str]
    without_outcome: int
    without_treatment: int
    visits: Counter[str]
    patients: Counter[str]
    fingerprint: str
    synthetic: bool
    rules: list[tuple[int, int]]
    losses: Counter[str]

    @classmethod
    def from_strata(cls, strata: Sequence[Stratum], overview: Overview) -> "Census":
        rejected, unlabelled, losses = Counter[str](), Counter[bool](), Counter[str]()
        for stratum in sorted(strata, key=lambda stratum: (stratum.rejection or "", stratum.no_outcome_reason or "")):
            if stratum.rejection:
                rejected[stratum.rejection] += stratum.visits
            elif not stratum.treatment:
                unlabelled[stratum.has_outcome] += stratum.visits
                if stratum.no_outcome_reason:
                    losses[stratum.no_outcome_reason] += stratum.visits
        visits, patients = by_treatment(strata)
        rows, _, fingerprint, synthetic, _, rules = overview
        digest = f"{fingerprint % 2**64:016x}"
        return cls(
            rows, rejected, unlabelled[False], unlabelled[True], visits, patients, digest, synthetic, rules, losses
        )

    @property
    def usable(self) -> int:
        return self.rows - self.rejected.total()
