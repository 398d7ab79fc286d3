from dataclasses import replace

import numpy as np
import pytest

from rxspark.method.encoding import Dimension
from rxspark.method.pooled.terms import (
    REACH,
    Factor,
    _merged,
    _Slopes,
    curved_terms,
    design,
    linear_terms,
    term_name,
)
from rxspark.method.pooled.wls_data import WlsData

N = 1500
RNG = np.random.default_rng(0)
X, NOISE, GROUP = RNG.normal(size=(N, 4)), RNG.normal(0, 0.5, N), np.arange(N) % 2


def visits(outcome):
    return WlsData.from_visits(X, np.arange(N), GROUP, outcome, np.eye(2))


def test_terms_and_their_names_by_hand():
    terms = [(), (Factor(0),), (Factor(1, "vee", 1.0),), (Factor(0), Factor(1, "step", 0.5))]
    assert design(np.array([[2.0, -1.0], [99.0, 3.0]]), terms).tolist() == [[1, 2, 2, -2], [1, REACH, 2, REACH]]
    names = [term_name(term, [Dimension("age", 60, 10), Dimension("bmi", 28, 4)]) for term in terms]
    assert names == ["(every patient)", "age", "|bmi - 32|", "age with (bmi > 30)"]


def test_an_effect_modifier_ranks_before_a_stronger_prognostic_feature():
    assert linear_terms(visits(2 * X[:, 0] + GROUP * X[:, 2] + NOISE), 1) == [(Factor(2),)]


def test_a_step_is_found_at_its_cut_off_and_nothing_in_noise():
    ((step,),) = curved_terms(visits(GROUP * (X[:, 1] > 0.9) + NOISE), 5)
    assert (step.feature, step.shape, step.knot) == (1, "step", pytest.approx(0.9, abs=0.03))
    assert curved_terms(visits(NOISE), 5) == []


@pytest.mark.parametrize("term", [(Factor(0, "vee"),), (Factor(0, "step"), Factor(1, "step", 0.5))])
def test_merged_visits_score_each_knot_as_all_visits_do(term):
    rng, knots = np.random.default_rng(0), [-1.0, 0.0, 0.3]
    features, group = rng.normal(size=(500, 2)).round(1), rng.integers(0, 2, 500)
    data = WlsData.from_visits(features, np.arange(500), group, rng.normal(size=500), np.eye(2))
    data, options = replace(data, weights=rng.random(500)), [(replace(term[0], knot=at), *term[1:]) for at in knots]
    merged = _merged(data, term, 0, knots)
    scores = (_Slopes(design(own.features, options), own).explained(own.residuals) for own in (data, merged))
    assert len(merged) < 120 and next(scores) == pytest.approx(next(scores))
