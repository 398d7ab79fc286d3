"""A model's rows, read and written without Spark. The released formats must open whole."""

import json
from dataclasses import is_dataclass
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
from deltalake import DeltaTable

import rxspark
from rxspark.procedure import state
from rxspark.storage.model_rows import model_from_rows, model_to_rows

FIXTURES = Path(__file__).parent.parent / "fixtures"
RELEASED = [("format_1", "paper"), ("format_1", "pooled"), ("format_2", "events"), ("format_2", "curves")]


def stored_rows(folder, model_id):
    tables = {}
    for name in ("models", "weights", "shared_models"):
        rows = DeltaTable(str(FIXTURES / folder / name)).to_pyarrow_dataset().to_table().to_pylist()
        tables[name] = [row for row in rows if row.pop("model_id") == model_id]
    return tables


def parsed(tables):
    """By each row's key, with its JSON opened."""
    return {
        (table, *map(row.get, ("treatment", "position", "part"))): {
            column: json.loads(value) if column == "definition" else value
            for column, value in row.items()
            if column != "format_version"
        }
        for table, rows in tables.items()
        for row in rows
    }


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, (*path, key))
    else:
        yield path, value


def edited(tables, table, change):
    def edit(row):
        change(definition := json.loads(row["definition"]))
        return row | {"definition": json.dumps(definition)}

    return (tables | {table: list(map(edit, tables[table]))}).get


@pytest.fixture(scope="module")
def current():
    return model_to_rows(*model_from_rows(stored_rows("format_2", "curves").get))


@pytest.mark.parametrize(("folder", "model_id"), RELEASED)
def test_every_released_value_is_read_and_written_back_under_its_key(folder, model_id):
    then = stored_rows(folder, model_id)
    now = parsed(model_to_rows(*model_from_rows(then.get)))
    values = dict(leaves(parsed(then)))
    assert len(values) > 200
    assert {path: reduce(getitem, path, now) for path in values} == values


def test_the_current_state_survives_a_round_trip(current):
    assert model_to_rows(*model_from_rows(current.get)) == current


@pytest.mark.parametrize("key", ["offsets", "curves", "link", "ceiling"])
def test_a_missing_key_is_damage_and_no_default(current, key):
    with pytest.raises(KeyError, match=key):
        model_from_rows(edited(current, "shared_models", lambda part: part.pop(key, None)))


@pytest.mark.parametrize("table", ["models", "shared_models"])
def test_a_newer_state_is_refused(current, table):
    with pytest.raises(rxspark.StorageError, match=r"state version 99.*Upgrade rxspark"):
        model_from_rows(edited(current, table, lambda part: part.update(version=99)))


def test_every_attribute_of_a_stored_part_has_a_key():
    for kind, layout in state.LAYOUTS.items():
        assert is_dataclass(kind) and sorted(layout.values()) == sorted(kind.__dataclass_fields__), kind
