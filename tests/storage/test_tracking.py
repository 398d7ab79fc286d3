"""Logging to MLflow, on its default store."""

import pytest
from cohorts import delta, settings
from engines import LOCAL

from rxspark.runtime.journal import SilentJournal
from rxspark.storage.tracking import in_workspace, log_run

pytestmark = pytest.mark.lengthy

SECRET = "hunter2"


def only_run(mlflow_client, experiment):
    (run,) = mlflow_client.search_runs([mlflow_client.get_experiment_by_name(experiment).experiment_id])
    return run


@pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")
def test_mlflow_and_runs_get_the_settings_without_credentials(mlflow_client, model, visits, tmp_path):
    config = settings(
        input=f"s3a://key:{SECRET}/@{SECRET}@bucket/visits?sig={SECRET}",
        cohort={"source": f"https://{SECRET}@127.0.0.1/omop", "definition": "diabetes"},
        columns={"visit_date": None},
        spark={"conf": {"fs.s3a.secret.key": SECRET}},
        mlflow={"experiment": "nightly"},
    )
    LOCAL.save(model.prescribe(visits, config), tmp_path / "out", "tracked")
    run = only_run(mlflow_client, "nightly")
    assert (run.info.status, run.data.tags["rxspark.run_id"]) == ("FINISHED", "tracked")
    assert run.data.metrics["prescribed"] == 300
    assert (run.data.params["policy.xi"], run.data.params["input"]) == ("2.0", "s3a://bucket/visits")
    assert SECRET not in str(run.data.params) + delta(tmp_path / "out", "runs").to_json()


def test_a_failure_to_log_is_a_warning_and_ends_the_run_as_failed(mlflow_client, tmp_path):
    (tmp_path / "file").touch()
    mlflow_client.create_experiment("broken", artifact_location=(tmp_path / "file" / "artifacts").as_uri())
    log_run("broken", {"rxspark.run_id": "a"}, {}, {}, None, None, journal := SilentJournal())
    assert only_run(mlflow_client, "broken").info.status == "FAILED"
    assert "was not logged to MLflow" in journal.warnings[0]


def test_a_workspace_gets_an_absolute_name(spark):
    assert in_workspace("/Shared/nightly", spark) == "/Shared/nightly"
    assert in_workspace("nightly", spark) == f"/Users/{spark.sparkContext.sparkUser()}/nightly"
