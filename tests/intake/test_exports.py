"""Tables as other tools export them give the clean table's result."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest
from cohorts import assert_same
from worlds import run, strokes, trial

from rxspark.intake.parsing import cells

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")


@pytest.mark.parametrize("as_text", [False, True])
def test_a_transport_file_s_zeros_are_zeros(tmp_path, as_text):
    data, rules = strokes(200).drop(columns="risk"), {"rules": [{"when": "asthma = 0", "forbid": ["new"]}]}
    pyreadstat.write_xport(data[["asthma", "after"]], tmp_path / "visits.xpt", file_format_version=5)
    exported = pd.read_sas(tmp_path / "visits.xpt")
    assert (exported.min() == cells.SAS_ZERO).all()
    exported = exported.map("{:.6g}".format) if as_text else exported
    assert_same(run(data.assign(**exported), policy=rules)[0], run(data, policy=rules)[0])


def test_other_tiny_numbers_stay():
    assert [cells.text(cell) for cell in ("5.4E-79", "5,39761e-079", "5.4e-78", "1979")] == [
        "0",
        "0",
        "5.4e-78",
        "1979",
    ]


def test_treatments_that_were_true_and_false_are_known_as_1_and_0():
    data = trial(200).assign(treatment=lambda rows: rows["treatment"] == "new")
    result = run(data, policy={"rules": [{"when": "age > 80", "forbid": ["true"]}]})[0]
    assert_same(result.model.prescribe(data.astype({"treatment": int})), result)


@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas])
def test_text_may_be_bytes(table):
    data = trial(200).astype({"id": str}).replace({"new": "névé"})
    encoded = data.assign(**{name: data[name].str.encode("utf-8") for name in ("id", "treatment")})
    found, expected = (run(own)[0].prescriptions for own in (table(encoded), data))
    for name in ("visit_id", "recommended_treatment"):
        assert list(found[name]) == list(expected[name])


def test_ids_that_are_not_utf_8_stay_apart():
    assert (cells.text(b"\xfe1"), cells.text(b"\xff1")) == ("\\xfe1", "\\xff1")
