"""Taking out of a model the single patients' values that its prescriptions do not need."""

from dataclasses import replace

from rxspark.config import Config
from rxspark.intake.profiling.column_stats import ColumnStats
from rxspark.intake.tables.columns import named
from rxspark.procedure.model.fitted_model import FittedModel
from rxspark.rules.states import columns_in_rules


def for_sharing(model: FittedModel, config: Config) -> FittedModel:
    """Without the names of rare levels, each of which may be one patient's, and without any future outcome.

    A rule must know its column's levels, so those stay.
    """
    columns = list(model.column_stats)
    in_rules = {column for name in columns_in_rules(config.policy) for column in named(columns, name)}
    private = {category.column for category in model.encoder.categories if category.rare}
    stats = {
        name: replace(stats, labels=None) if name in private - in_rules else stats
        for name, stats in model.column_stats.items()
    }
    stats |= {name: _blurred(stats[name]) for name in named(columns, config.columns.future_outcome)}
    categories = tuple(category.without_rare_names() for category in model.encoder.categories)
    return replace(model, encoder=replace(model.encoder, categories=categories), column_stats=stats)


def _blurred(stats: ColumnStats) -> ColumnStats:
    """The least, the median and the greatest are somebody's outcomes. The mean and the deviation stand in for them."""
    if stats.event or not (numbers := stats.numbers):
        return stats
    low, high = (numbers.center + side * 4 * numbers.scale for side in (-1, 1))
    return replace(stats, numbers=replace(numbers, low=low, median=numbers.center, high=high), labels=None)
