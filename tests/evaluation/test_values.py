import numpy as np
import pandas as pd
import pytest
from evaluation.hand_built import scored
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from rxspark.api import as_table
from rxspark.config import as_config
from rxspark.evaluation.aipw.endpoints import Endpoints
from rxspark.evaluation.aipw.intervals import PolicyGain
from rxspark.evaluation.design.privacy import suppressed
from rxspark.evaluation.design.sample import Sample, is_held_out, is_test
from rxspark.evaluation.diagnostics.descriptive import subgroup_levels
from rxspark.evaluation.nuisance.cross_fitting import assemble, fit_nuisance
from rxspark.evaluation.population.selection import select
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.runtime.journal import Journal


@given(st.integers(0, 10_000))
def test_no_patient_is_on_both_sides_of_a_split(seed):
    patients = np.random.default_rng(seed).integers(-(2**63), 2**63 - 1, 1000).repeat(3)
    tests = np.array([is_test(patients, repetition, seed) for repetition in range(10)])
    for test in (*tests, is_held_out(patients, seed)):
        assert not set(patients[test]) & set(patients[~test])
        assert test.mean() == pytest.approx(0.2, abs=0.06)
    assert (tests[:5].sum(axis=0) == 1).all() and (tests[0] != tests[5]).any()


def test_small_counts_are_hidden_and_cannot_be_worked_out():
    shown = suppressed(np.array([[50, 10, 11, 30], [50, 0, 3, 30], [50, 20, 11, 30]]))
    assert np.isnan(shown).tolist() == [[0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 0]]


def test_subgroups_are_quartiles_or_common_levels():
    ages = subgroup_levels(np.array([*map(str, range(101)), None], object), np.arange(102))
    assert {label: rows.sum() for label, rows in ages.items()} == {
        "up to 25": 26, "over 25 to 50": 25, "over 50 to 75": 25, "over 75": 25, "(missing)": 1,
    }  # fmt: skip
    assert list(subgroup_levels(np.array(["F"] * 20 + ["f", "Jane Roe"], object), np.arange(22))) == ["F", "(rare)"]


def estimated(X, given, outcome, probabilities):
    """A fixed policy's gain, with both models cross-fitted."""
    data = pd.DataFrame(X).assign(id=range(len(X)), treatment=given, future_outcome=outcome)
    config = as_config({"columns": {"visit_id": "id", "features": list(range(X.shape[1]))}})
    selection = select(InMemory(), as_table(data, config), config, Journal())
    study, sample = selection.study, Sample.from_rows(selection.study, selection.visits)
    nuisance = assemble(study, sample, [fit_nuisance(study, sample, fold) for fold in range(5)])
    return PolicyGain(1)(scored(probabilities, Endpoints(sample, nuisance).outcome(study.outcome.link)))


@pytest.mark.parametrize("severity", [lambda X: X[:, 0] * X[:, 1], lambda X: X[:, 0] ** 2 - 1], ids=["product", "U"])
def test_nonlinear_confounding_is_not_taken_for_a_gain(severity):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6))
    given = (rng.random(4000) < 0.1 + 0.8 * expit(2 * severity(X))) * 1
    found = estimated(X, given, severity(X) + rng.normal(size=4000), np.tile([1.0, 0.0], (4000, 1)))
    assert found.gain_low < 0 < found.gain_high < 0.25  # unadjusted, A seems to gain 0.4


def test_a_few_patients_outside_the_overlap_are_not_lost_among_the_unchanged():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 6))
    X[:, 0] = frail = rng.random(4000) < 0.08
    given = (~frail & (rng.random(4000) < 0.93)) * 1
    assert "no overlap" in estimated(X, given, rng.normal(size=4000) - given, np.tile([0.0, 1.0], (4000, 1))).note
