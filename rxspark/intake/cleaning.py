"""From a batch of the user's rows to visits with fixed names and types, each usable or rejected."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from math import isfinite, nan

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.config.conditions import Condition, parse_condition
from rxspark.errors import ConfigError
from rxspark.intake import cells
from rxspark.intake.columns import Roles, find, find_roles
from rxspark.intake.dates import DateFormat
from rxspark.intake.kinds import infer_kinds
from rxspark.intake.table import RawBatch, Table
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.encoding import Kind
from rxspark.rules.states import Operand, column_names, label_of, rule_states

# `numbers` and `labels` are the features, in the order of their kinds. `rules` says how each rule stands, and `extras`
# has any further columns as text. A usable visit `trains` if it has a treatment and a future outcome.
VISITS = """
    visit_id string, patient_id string, visit_date date, treatment string, current_treatment string,
    current_outcome double, future_outcome double, numbers array<double>, labels array<string>, rules array<int>,
    extras array<string>, synthetic boolean, malformed boolean, rejection string, usable boolean, trains boolean"""


@dataclass(frozen=True)
class Cleaner:
    """All that it takes to clean any batch of one table. It holds no row, and so can travel to the executors.

    `kinds` has the features under the model's names, and `features` under the table's. `rule_columns` gives the
    table's name for each column that a rule reads, and `written` the decimal mark of each column that is text.
    """

    roles: Roles
    kinds: dict[str, Kind]
    features: dict[str, Kind]
    conditions: Sequence[Condition]
    rule_columns: dict[str, str]
    extras: Sequence[str]
    marker: str | None
    dates: DateFormat
    written: dict[str, str]

    @classmethod
    def plan(
        cls, table: Table, config: Config, kinds: Mapping[str, Kind] | None = None, extras: Sequence[str] = ()
    ) -> "Cleaner":
        """Find and check the columns: for training or, given a model's `kinds`, for prescribing."""
        roles = find_roles(table, config.columns, training=kinds is None)
        rule_columns = _rule_columns(table, config, roles)
        kinds = dict(infer_kinds(table, config.columns, roles) if kinds is None else kinds)
        cleaner = cls(
            roles=roles,
            kinds=kinds,
            features={find(table, name, "a feature of the model"): kind for name, kind in kinds.items()},
            conditions=[parse_condition(rule.when) for rule in config.policy.rules],
            rule_columns=rule_columns,
            extras=extras,
            marker=next((name for name in table.names if name.lower() == "synthetic"), None),
            dates=DateFormat.of(table, roles.visit_date) if roles.visit_date else DateFormat(),
            written={},
        )
        for name in cleaner._measured:
            table.require_numbers(name)
        for name in cleaner.columns:
            table.require_plain(name)
            if table.column_type(name).family == "text":
                cleaner.written[name] = table.decimal
        return cleaner

    @property
    def columns(self) -> list[str]:
        """Those that `clean` reads."""
        names = *asdict(self.roles).values(), *self.features, *self.rule_columns.values(), *self.extras, self.marker
        return [name for name in dict.fromkeys(names) if name is not None]

    def clean(self, batch: RawBatch) -> pd.DataFrame:
        """The columns of VISITS. An id that the table lacks is left for the driver to fill in."""
        roles = self.roles
        text = partial(_texts, batch)
        values = {name: self._numbers(batch, name) for name in self._measured}
        missing = np.full(len(batch), nan)
        visits = {
            "visit_id": text(roles.visit_id),
            "patient_id": text(roles.patient_id),
            "visit_date": text(None) if not roles.visit_date else self._dates(batch, roles.visit_date),
            "treatment": text(roles.treatment),
            "current_treatment": text(roles.current_treatment or roles.treatment),
            "current_outcome": self._numbers(batch, roles.current_outcome) if roles.current_outcome else missing,
            "future_outcome": values[roles.future_outcome] if roles.future_outcome else missing,
        }
        faults = self._faults(batch, visits, values)
        usable = ~np.any(list(faults.values()), axis=0)
        arrays = {
            "numbers": _side_by_side([values[name] for name in self.features if name in values], batch, float),
            "labels": _side_by_side([text(name) for name in self.features if name not in values], batch, object),
            "rules": self._rule_states(batch).astype(np.int32),
            "extras": _side_by_side([text(name) for name in self.extras], batch, object),
        }
        marks = {
            "synthetic": np.array([mark is not None and mark.lower() == "true" for mark in text(self.marker)], bool),
            "malformed": batch.malformed,
            "rejection": np.where(usable, None, np.array(list(faults), object)[np.argmax(list(faults.values()), 0)]),
            "usable": usable,
            "trains": usable & pd.notna(visits["treatment"]) & pd.notna(visits["future_outcome"]),
        }
        return pd.DataFrame(visits | {name: list(rows) for name, rows in arrays.items()} | marks)

    @property
    def _measured(self) -> list[str]:
        features = [name for name, kind in self.features.items() if kind != "categorical"]
        return [*features, *filter(None, [self.roles.future_outcome])]

    def _numbers(self, batch: RawBatch, name: str) -> Floats:
        if name in self.written and self.features.get(name) == "boolean":
            return cells.booleans(batch.columns[name])
        return cells.numbers(batch.columns[name], self.written.get(name, "."))

    def _dates(self, batch: RawBatch, name: str) -> np.ndarray:
        return cells.read_each(batch.columns[name], self.dates.read)

    def _faults(
        self, batch: RawBatch, visits: Mapping[str, np.ndarray], values: Mapping[str, Floats]
    ) -> dict[str, Flags]:
        """The rows that each reason rejects. The first that applies is given."""
        roles, rounded = self.roles, re.compile(cells.ROUNDED_ID)
        ids = [role for role in ("visit_id", "patient_id") if getattr(roles, role)]
        faults = {"malformed_row": batch.malformed} | {f"missing_{role}": pd.isna(visits[role]) for role in ids}
        faults["rounded_id"] = np.zeros(len(batch), bool)
        for role in ids:
            faults["rounded_id"] |= np.array([bool(own and rounded.match(own)) for own in visits[role]], bool)
        if roles.visit_date:
            is_written = pd.notna(_texts(batch, roles.visit_date))
            faults[f"not_a_date: {roles.visit_date}"] = is_written & pd.isna(visits["visit_date"])
        faults[f"missing_{'current_' * bool(roles.current_treatment)}treatment"] = pd.isna(visits["current_treatment"])
        for name, own in values.items():
            wanted = "boolean" if self.features.get(name) == "boolean" else "number"
            faults[f"not_a_{wanted}: {name}"] = own == cells.UNREADABLE
        return faults

    def _rule_states(self, batch: RawBatch) -> Ints:
        """Rules see the cells as written: nothing is imputed for them."""

        def operand(name: str) -> Operand:
            number_in = partial(_number_or_boolean, decimal=self.written.get(name, "."))
            return Operand(
                cells.read_each(batch.columns[name], label_of), cells.read_each(batch.columns[name], number_in, float)
            )

        operands = {name: operand(own) for name, own in self.rule_columns.items()}
        return rule_states(self.conditions, operands, _number_or_boolean, len(batch))


def _rule_columns(table: Table, config: Config, roles: Roles) -> dict[str, str]:
    found = {}
    for rule in config.policy.rules:
        for name in column_names(parse_condition(rule.when)):
            found[name] = find(table, name, f'policy.rules, "{rule.when}"; text goes in quotes')
            if found[name] == roles.future_outcome:
                raise ConfigError(f'The rule "{rule.when}" uses the future outcome, which is not known in time.')
    return found


def _number_or_boolean(written: str | None, decimal: str = ".") -> float:
    return next(filter(isfinite, (cells.number(written, decimal), cells.boolean(written))), nan)


def _texts(batch: RawBatch, name: str | None) -> np.ndarray:
    return np.full(len(batch), None, object) if name is None else cells.texts(batch.columns[name])


def _side_by_side(columns: Sequence[np.ndarray], batch: RawBatch, dtype: type) -> np.ndarray:
    return np.column_stack(columns) if columns else np.empty((len(batch), 0), dtype)
