"""Measurements."""

from collections.abc import Sequence
from math import inf

from rxspark.config import Config, OutcomeSettings
from rxspark.intake.outcomes.base import FEW_ERRORS, Outcome, Wording
from rxspark.intake.outcomes.column import MASS, OutcomeColumn
from rxspark.intake.profiling.column_stats import NumericStats
from rxspark.method.arrays import Floats
from rxspark.method.links import Loss


class Continuous(Outcome):
    """The paper's outcome, which RLAD fits."""

    name, loss, max_errors = "continuous", Loss.ABSOLUTE, inf

    def limits_for_errors(self, numbers: NumericStats) -> tuple[float, float]:
        """RLAD resists an error of any size, but K-NN's mean does not."""
        return numbers.low, numbers.high

    def variance(self, by_group: Floats, sizes: Sequence[int], means: Floats | None) -> Floats:
        return by_group

    def subject(self, config: Config) -> str:
        """A column called future_outcome says less than the measurement that it is a later value of."""
        columns = config.columns
        is_unnamed = columns.future_outcome == "future_outcome" and columns.current_outcome
        return f"“{columns.current_outcome}”" if is_unnamed else super().subject(config)


class Massed(Outcome):
    """A measurement with a point mass, such as a score at its ceiling. Its median says nothing, so means are fitted."""

    name, max_errors, is_setting = "massed", FEW_ERRORS, False
    wording = Wording(summary="The outcome often has one value. Predictions are means of {column}")

    @classmethod
    def suits(cls, column: OutcomeColumn, settings: OutcomeSettings) -> bool:
        numbers = column.numbers
        return len(numbers.values) > 1 and numbers.counts.max() / numbers.total >= MASS

    def error_scale(self, median_error: float, noise: float) -> float:
        return noise
