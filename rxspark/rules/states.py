"""Contraindications as Spark expressions. Null is "unknown", and follows SQL's three-valued logic."""

import operator
from collections.abc import Sequence
from functools import reduce

from pyspark.sql import Column
from pyspark.sql import functions as F

from rxspark.config import Rule
from rxspark.config.conditions import ColumnName, Comparison, Condition, comparisons, parse_condition
from rxspark.errors import ConfigError
from rxspark.intake import cells
from rxspark.intake.columns import Roles, find
from rxspark.intake.table import Table
from rxspark.rules.classes import DOES_NOT_HOLD, HOLDS, UNKNOWN

# A feature can have these as a level. To a rule they are missing values.
NOT_KNOWN = ("unknown", "unk", "?", "not known", "not recorded", "missing")


def rule_states(table: Table, rules: Sequence[Rule], roles: Roles) -> Column:
    """An array of how each rule stands. Rules see the cells as written: nothing is imputed for them."""
    states = []
    for rule in rules:
        condition, place = parse_condition(rule.when), f'policy.rules, "{rule.when}"; text goes in quotes'
        for comparison in comparisons(condition):
            named = [comparison.column, *([comparison.value.name] if isinstance(comparison.value, ColumnName) else [])]
            if roles.future_outcome in [find(table, name, place) for name in named]:
                raise ConfigError(f'The rule "{rule.when}" uses the future outcome, which is not known in time.')
        holds = _evaluate(table, condition, place)
        states.append(F.when(holds, HOLDS).when(~holds, DOES_NOT_HOLD).otherwise(UNKNOWN))
    return F.array(*states).cast("array<int>")


def _evaluate(table: Table, condition: Condition, place: str) -> Column:
    if isinstance(condition, Comparison):
        return _compare(table, condition, place)
    parts = [_evaluate(table, part, place) for part in condition.parts]
    return ~parts[0] if condition.operator == "not" else reduce(getattr(operator, f"{condition.operator}_"), parts)


def _compare(table: Table, comparison: Comparison, place: str) -> Column:
    def text_of(name: str) -> Column:
        text = cells.text_of(table, find(table, name, place))
        return F.when(~F.lower(text).isin(*NOT_KNOWN), text)

    def decimal_of(name: str) -> str:
        return cells.decimal_of(table, find(table, name, place))

    text, value = text_of(comparison.column), comparison.value
    if comparison.operator == "missing":
        return text.isNull()
    compare, number = getattr(operator, comparison.operator), _number(text, decimal_of(comparison.column))
    if isinstance(value, bool):
        return compare(number != 0, value)
    if isinstance(value, float):
        return compare(number, value)

    other = text_of(value.name) if isinstance(value, ColumnName) else F.lit(value.strip())
    as_numbers = compare(number, _number(other, decimal_of(value.name) if isinstance(value, ColumnName) else "."))
    is_yes_or_no = isinstance(value, str) and value.strip().lower() in cells.TRUE + cells.FALSE
    if is_yes_or_no or comparison.operator not in ("eq", "ne"):
        return as_numbers
    # 'yes' equals true and '1' equals 1.0. Anything else is compared as a label.
    return F.coalesce(as_numbers, compare(_key(text), _key(other)))


def _number(text: Column, decimal: str) -> Column:
    return F.nanvl(F.nanvl(cells.written_number(text, decimal), cells.written_boolean(text)), F.lit(None))


def _key(text: Column) -> Column:
    return F.lower(F.regexp_replace(text, r"[\s\p{Z}]+", " "))
