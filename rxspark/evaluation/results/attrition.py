"""How many of the input's rows became evaluated visits, and what became of the others."""

from dataclasses import dataclass, field

from rxspark.evaluation.design.privacy import MIN_COUNT, count_text


@dataclass(frozen=True)
class Attrition:
    """`left_out` counts rows by a phrase that says why. Of those `judged`, some `died` and some were `lost`."""

    rows: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    eligible: int = 0
    died: int = 0
    lost: int = 0

    @property
    def removed(self) -> dict[str, int]:
        unsampled = self.rows - sum(self.left_out.values()) - self.eligible
        counts = self.left_out | {"are outside the sample (evaluation.max_visits)": unsampled}
        return {why: count for why, count in counts.items() if count}

    @property
    def without_outcome(self) -> dict[str, int]:
        counts = {
            "were followed by death before the outcome, and are counted apart": self.died,
            "lack an outcome, so that similar visits stand in for them": self.lost,
        }
        return {why: count for why, count in counts.items() if count}

    def text(self, count: int) -> str:
        """If any count is too small to show, the others are rounded, so that it cannot be worked out."""
        has_small = min([*self.removed.values(), *self.without_outcome.values(), MIN_COUNT]) < MIN_COUNT
        return f"about {max(round(count, -1), 20):,}" if has_small and count >= MIN_COUNT else count_text(count)

    @property
    def notes(self) -> list[str]:
        return [
            *(f"Left out: {self.text(count)} visits that {why}." for why, count in self.removed.items()),
            *(f"Of those judged, {self.text(count)} visits {why}." for why, count in self.without_outcome.items()),
        ]
