"""Opening what earlier runs have stored."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from rxspark.api.backends import Output, opened
from rxspark.api.model import Model
from rxspark.api.references import References
from rxspark.config import Config
from rxspark.intake.parsing.cells import spelled
from rxspark.procedure.backend.base import Rows
from rxspark.procedure.explain.explanation import Explanation
from rxspark.runtime.journal import Journal
from rxspark.storage import history, saved_models
from rxspark.storage.model_file import ModelFile, local_file
from rxspark.storage.runs import run_with_visit
from rxspark.storage.stores.base import Store

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


def load(spark: SparkSession | None, output: Output, model_id: str | None = None) -> Model:
    """Open a stored model.

    Parameters
    ----------
    spark : SparkSession or None
        With None, the active session is used. If there is none, a local folder is read without Java.
        The model's past visits are then read into memory, so that it needs no session afterwards.
    output : str or path
        The folder, URI or `catalog.schema` that the model was saved to.
    model_id : str, optional
        The default is the latest model.

    Returns
    -------
    Model
        It prescribes for pandas and for Spark DataFrames.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> model = rxspark.fit(visits, {"columns": columns})
    >>> model_id = model.save("out")
    >>> rxspark.load(None, "out", model_id).prescribe(visits).counts["prescribed"]
    500
    """
    with opened(spark, output) as store:
        model = model_in(store, model_id)
        return model if spark else replace(model, references=References(model.references, model.parameters).on(None))


def load_model(path: Output) -> Model:
    """Open a file that `Model.export` wrote. It is plain data, so opening it runs no code.

    Parameters
    ----------
    path : str or path
        A local file. One that is damaged, or of a newer format, is refused.

    Returns
    -------
    Model
        It gives the same prescriptions as the model that was exported.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> model = rxspark.fit(visits, {"columns": columns, "model": {"predictor": "pooled", "use_neighbors": False}})
    >>> model.export("model.json")
    >>> rxspark.load_model("model.json").prescribe(visits).counts["prescribed"]
    500
    """
    file = ModelFile.read(local_file(path))
    return Model(file.model_id, file.config, file.parameters, file.references, file.provenance, Journal())


def latest_prescriptions(spark: SparkSession | None, output: Output) -> Rows:
    """Look up each patient's current recommendation: that for her latest visit, from the last run that has it.

    Parameters
    ----------
    spark : SparkSession or None
        With None, the active session is used. If there is none, a local folder is read without Java.
    output : str or path
        The folder, URI or `catalog.schema` that the results were saved to.

    Returns
    -------
    DataFrame
        One row per patient, with the columns of `prescriptions` and `finished_at`. It is a Spark DataFrame if `spark`
        is given, and otherwise a pandas one.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> model = rxspark.fit(visits, {"columns": columns})
    >>> run_id = model.prescribe(visits.drop_duplicates("patient_id").head(3)).save("today")
    >>> len(rxspark.latest_prescriptions(None, "today"))
    3
    """
    with opened(spark, output) as store:
        latest = history.latest_prescriptions(store)
        return latest.toPandas() if store.spark and spark is None else latest


def explain(
    spark: SparkSession | None, output: Output, visit_id: str, run_id: str | None = None, neighbors: int = 5
) -> Explanation:
    """Show why a stored prescription is what it is.

    The numbers are worked out afresh from the stored model and that run's settings, and must equal those stored.

    Parameters
    ----------
    spark : SparkSession or None
        With None, the active session is used. If there is none, a local folder is read without Java.
    output : str or path
        The folder, URI or `catalog.schema` that holds the model and the run.
    visit_id : str
        The visit's id, as in `prescriptions`.
    run_id : str, optional
        The default is the latest finished run that has the visit.
    neighbors : int
        How many of the most similar past visits to show for each treatment.

    Returns
    -------
    Explanation
        It prints as text, and holds patient data.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> model = rxspark.fit(visits, {"columns": columns})
    >>> model_id, run_id = model.save("out"), model.prescribe(visits).save("out")
    >>> rxspark.explain(None, "out", "synthetic-v00000007").run_id == run_id
    True
    """
    with opened(spark, output) as store:
        return explanation_in(store, visit_id, run_id, neighbors)


def model_in(store: Store, model_id: str | None) -> Model:
    model_id, parameters, references, provenance = saved_models.load_model(store, model_id)
    config = provenance.config.model_copy(update={"output": store.output})
    return Model(model_id, config, parameters, references, provenance, Journal())


def explanation_in(store: Store, visit_id: str, run_id: str | None, neighbors: int) -> Explanation:
    run = run_with_visit(store, wanted := spelled(visit_id).strip(), run_id)
    model = model_in(store, run.model_id).configured(Config.model_validate_json(run.configuration))
    names = "prescriptions", "predictions", "thresholds", "visit_features", "rejected"
    tables = {name: store.rows(name, run.run_id, visit_id=[wanted]) for name in names}
    return model.explain_from(tables, visit_id, neighbors)
