import numpy as np
import pandas as pd
import pytest
from cohorts import read


@pytest.mark.parametrize("backend", ["pandas", pytest.param("spark", marks=pytest.mark.starts_spark)])
def test_rules_read_cells_as_people_write_them(backend, request):
    rows = [("6", " Female", "Yes", True, 1.0), ("5", "male", "0", False, 9.0), ("high", None, "?", None, None)]
    frame = pd.DataFrame(rows, columns=["k", "the sex", "preg", "flag", "n"])
    frame = frame.assign(visit_id=[1, 2, 3], treatment="A", future_outcome=1.0, dose=np.float32([5.1, 5.2, np.nan]))
    if backend == "spark":
        frame = request.getfixturevalue("spark").createDataFrame(frame)
    expected = {
        "k > 5.5": [1, 0, 2],
        "not k > 5.5": [0, 1, 2],
        "`the sex` in ('FEMALE', 'x')": [1, 0, 2],
        "`the sex` != \"x' or '1'='1\"": [1, 1, 2],
        "preg": [1, 0, 2],
        "k = 'yes'": [0, 0, 2],
        "preg != 'twins'": [1, 1, 2],
        "flag = 'yes'": [1, 0, 2],
        "n = '1' and flag = true": [1, 0, 2],
        "k > n": [1, 0, 2],
        "n is not null and n > 5": [0, 1, 0],
        "dose >= 5.1 and dose < 5.2": [1, 0, 2],
        "k > 5.5 or visit_id = 3": [1, 0, 1],
    }
    columns = dict.fromkeys(["patient_id", "current_treatment", "current_outcome"])
    columns |= {"future_outcome": "future_outcome", "features": "n"}
    visits = read(frame, columns=columns, policy={"rules": [{"when": text, "forbid": "x"} for text in expected]})
    states = [row["rules"] for row in visits.backend.collect(visits.frame)]
    assert dict(zip(expected, np.transpose(states).tolist(), strict=True)) == expected
