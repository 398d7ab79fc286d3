import pytest
from cohorts import settings

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")


def test_another_unit_never_passes_quietly(model, visits, result):
    molar = (visits["now"] - 2.152) / 0.09148
    assert result.counts["drift"] == []
    with pytest.warns(rxspark.RxSparkWarning, match='"now" is far outside its training range in 1 visit'):
        one = model.prescribe(visits.assign(now=visits["now"].mask(visits["visit_id"] == "0007", molar)))
    assert one.prescriptions.query("needs_review")["visit_id"].tolist() == ["0007"]

    for change, message in (
        ({"now": molar}, '"now" is far outside'),
        ({"marker": visits["marker"] / 2 + 1.5}, '"marker" averages 1.5 standard deviations more'),
        ({"age": float("nan")}, '"age" is missing in 100%'),
        ({"site": None}, '"site" is missing in 100%'),
        ({"smoker": True}, '"smoker" averages'),
        ({"current": "D"}, "300 visits has no model"),
    ):
        with pytest.raises(rxspark.DriftError, match=message):
            model.prescribe(visits.assign(**change), settings(drift={"action": "fail"}))
