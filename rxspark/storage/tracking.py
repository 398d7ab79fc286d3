"""Logging a finished run to MLflow: its settings, its counts and times, the report and the model."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from importlib import util
from typing import TYPE_CHECKING, Any

from rxspark.config import Config
from rxspark.config.locations import on_databricks
from rxspark.errors import RxSparkError, SetupError
from rxspark.runtime.journal import Journal
from rxspark.runtime.translation import condition

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

MAX_PARAM_LENGTH = 500
# Adds a model to the MLflow run with this id.
LogModel = Callable[[str], object]


def require_mlflow(config: Config) -> None:
    """Fail before any work if the settings ask of MLflow what cannot be done."""
    if config.mlflow.experiment and util.find_spec("mlflow") is None:
        raise SetupError("mlflow.experiment is set, and MLflow is not installed. Install rxspark's `mlflow` extra.")


def log_run(
    experiment: str,
    tags: Mapping[str, str],
    settings: Mapping[str, Any],
    figures: Mapping[str, Any],
    report: str | None,
    spark: SparkSession | None,
    journal: Journal,
    log_model: LogModel | None = None,
) -> None:
    """The tables are written by now, so a failure here is only a warning."""
    try:
        from mlflow import MlflowClient, get_tracking_uri
        from mlflow.entities import Metric, Param

        client = MlflowClient()
        if get_tracking_uri().startswith("databricks"):
            if not ((on_databricks() and spark) or experiment.startswith("/")):
                return journal.warn("The run was not logged: for Databricks, mlflow.experiment must start with a /.")
            experiment = in_workspace(experiment, spark) if spark else experiment
        known = client.get_experiment_by_name(experiment)
        experiment_id = known.experiment_id if known else client.create_experiment(experiment)
        metrics = [(key, value) for key, value in _flat(figures) if type(value) in (int, float)]
        parameters = [Param(key, str(value)[:MAX_PARAM_LENGTH]) for key, value in _flat(settings) if value is not None]
        run, status = client.create_run(experiment_id, tags=dict(tags), run_name=tags["rxspark.run_id"]).info, "FAILED"
        try:
            client.log_batch(run.run_id, [Metric(*metric, run.start_time, 0) for metric in metrics], parameters)
            client.log_dict(run.run_id, dict(settings), "configuration.json")
            if report:
                client.log_text(run.run_id, report, "report.html")
            if log_model:
                _add_model(log_model, run.run_id, journal)
            status = "FINISHED"
        finally:
            client.set_terminated(run.run_id, status)
    except Exception as error:
        journal.warn(
            f"The run is stored, but was not logged to MLflow ({condition(error)}). Check MLFLOW_TRACKING_URI. "
            "It takes a server or a database such as sqlite:///mlflow.db, which needs rxspark's `mlflow` extra."
        )


def _add_model(log_model: LogModel, run_id: str, journal: Journal) -> None:
    try:
        log_model(run_id)
    except Exception as error:
        cure = "That takes MLflow 3 or later, and the right to register it."
        why = str(error) if isinstance(error, RxSparkError) else f"({condition(error)}) {cure}"
        journal.warn(f"The run is logged to MLflow, but its model is not: {why}")


def in_workspace(experiment: str, spark: SparkSession) -> str:
    """On Databricks an experiment's name is an absolute path. Any other name goes in the user's own folder."""
    if experiment.startswith("/"):
        return experiment
    return f"/Users/{spark.sql('SELECT current_user()').collect()[0][0]}/{experiment}"


def _flat(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys, in the characters that MLflow allows."""
    for key, value in values.items():
        name = prefix + re.sub(r"[^\w-]+", "_", key)
        yield from _flat(value, f"{name}.") if isinstance(value, Mapping) else [(name, value)]
