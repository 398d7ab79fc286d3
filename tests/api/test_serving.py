"""A model in MLflow, on a real local store."""

import io
import json
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
import yaml
from cohorts import planted, settings
from engines import LOCAL
from processes import BIN, free_port, running, succeed
from worlds import heard

import rxspark

pytestmark = [pytest.mark.lengthy, pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")]

ALONE = settings(
    model={"predictor": "pooled", "use_neighbors": False},
    policy={"rules": [{"when": "Potassium > 5.5", "forbid": "A"}]},
)
COMPARED = ["visit_id", "recommended_treatment", "reason", "predicted_outcome", "needs_review"]
PREDICT = """
import sys, mlflow, pandas
print(mlflow.pyfunc.load_model(sys.argv[1]).predict(pandas.read_parquet("visits.parquet")).to_json(double_precision=15))
"""


@pytest.fixture(scope="module")
def data():
    return planted().assign(potassium=lambda d: d["now"] / 1.5, patient_id=lambda d: "MRN-" + d["patient_id"])


@pytest.fixture(scope="module")
def alone(data):
    return rxspark.fit(data, ALONE)


@pytest.fixture(scope="module")
def logged(mlflow_client, alone):
    return alone.log_to_mlflow(registered_model="rx")


@pytest.mark.slow
def test_a_registered_model_prescribes_alike_in_a_fresh_process(logged, alone, data, tmp_path):
    data.to_parquet(tmp_path / "visits.parquet")
    printed = succeed(sys.executable, "-c", PREDICT, "models:/rx/1", cwd=tmp_path).stdout
    found = pd.read_json(io.StringIO(printed), dtype={"visit_id": str})
    pd.testing.assert_frame_equal(found[COMPARED], alone.prescribe(data).prescriptions[COMPARED], rtol=1e-12)


def test_what_is_logged_has_a_signature_and_neither_a_pickle_nor_a_patient(logged):
    import mlflow

    expected = ["visit_id", "patient_id", "current", "now", "age", "marker", "smoker", "site", "potassium"]
    assert logged.signature.inputs.input_names() == expected
    assert "recommended_treatment" in logged.signature.outputs.input_names()
    folder = Path(mlflow.artifacts.download_artifacts(logged.model_uri))
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert not [path for path in files if path.suffix == ".pkl" or b"MRN-" in path.read_bytes()]
    requirements = (folder / "requirements.txt").read_text()
    assert "numba==" in requirements and "rxspark" not in requirements and "pyspark" not in requirements


def test_each_row_gets_an_answer_under_its_own_index(logged, data):
    import mlflow

    visits, served = data.head(3).set_axis([7, 7, 2]), mlflow.pyfunc.load_model(logged.model_uri)
    rows = served.predict(visits.assign(marker=["0.5", "high", "1"], age=[50, 60, 70]))
    assert rows.index.tolist() == [7, 7, 2] and rows["visit_id"].tolist() == ["0000", "0001", "0002"]
    assert rows["recommended_treatment"].isna().tolist() == [False, True, False]
    assert rows.iloc[1][["reason", "needs_review"]].tolist() == ["rejected: not_a_number: marker", True]
    with pytest.raises(rxspark.InputError, match='no column "marker"'):
        served.predict(visits.drop(columns="marker"))


def test_a_model_that_needs_neighbours_is_logged_only_on_purpose(mlflow_client, model, visits, result):
    import mlflow

    with pytest.raises(rxspark.ConfigError, match="patient_data=True"):
        model.log_to_mlflow()
    served = mlflow.pyfunc.load_model(model.log_to_mlflow(patient_data=True).model_uri)
    assert served.predict(visits)["recommended_treatment"].equals(result.prescriptions["recommended_treatment"])


@pytest.mark.parametrize(
    ("name", "config", "tracking", "models", "warned"),
    [
        ("alone", ALONE, {"registered_model": "nightly"}, 1, False),
        ("neighbours", settings(), {}, 0, False),
        ("asked for", settings(), {"registered_model": "refused"}, 0, True),
        ("on purpose", settings(), {"patient_data": True}, 1, False),
    ],
)
def test_a_stored_fit_logs_its_model_under_the_same_rule(
    mlflow_client, data, tmp_path, capsys, name, config, tracking, models, warned
):
    data.to_csv(tmp_path / "v.csv", index=False)
    config = config | {"input": "v.csv", "output": "out", "mlflow": {"experiment": name} | tracking}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(config))
    assert LOCAL.run("fit", "-c", tmp_path / "c.yaml") == 0
    assert ("its model is not: The model" in capsys.readouterr().err) == warned
    assert len(mlflow_client.search_logged_models([mlflow_client.get_experiment_by_name(name).experiment_id])) == models
    registered = {own.name for own in mlflow_client.search_registered_models()}
    assert (tracking.get("registered_model") in registered) == (name == "alone")


@pytest.mark.slow
def test_it_is_served_over_http(logged, alone, data, tmp_path):
    port, visits = free_port(), data.head(20)
    body = json.dumps({"dataframe_split": json.loads(visits.to_json(orient="split", index=False))}).encode()
    request = urllib.request.Request(f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"})
    command = BIN / "mlflow", "models", "serve", "-m", "models:/rx/1", "--env-manager", "local", "-h", "127.0.0.1"
    opener, answer = urllib.request.build_opener(urllib.request.ProxyHandler({})), None
    with running(*command, "-p", port, log=tmp_path / "server.log"):
        for _ in range(240):
            with suppress(urllib.error.URLError), opener.open(request, timeout=120) as response:
                answer = json.load(response)
                break
            time.sleep(0.5)
    assert answer, (tmp_path / "server.log").read_text()[-3000:]
    expected = heard(alone.prescribe, visits)[0].prescriptions
    pd.testing.assert_frame_equal(pd.DataFrame(answer["predictions"])[COMPARED], expected[COMPARED])
