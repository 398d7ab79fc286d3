"""A model as rows of `models`, `weights`, `reference_visits` and `shared_models`: data, never a pickle."""

import json
from typing import Any

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.errors import StorageError, did_you_mean
from rxspark.procedure.model.fitted_model import FittedModel
from rxspark.runtime.translation import explained
from rxspark.storage.model_rows import model_from_rows, model_to_rows
from rxspark.storage.output import Store
from rxspark.storage.provenance import Provenance
from rxspark.storage.runs import FITTING_COMMANDS, Rows, finished_runs
from rxspark.storage.schemas import FORMAT_VERSION


def model_tables(parameters: FittedModel, references: DataFrame, config: Config) -> dict[str, Rows]:
    """`references` has the columns of REFERENCES."""
    names = F.array(*map(F.lit, parameters.treatments))
    visits = references.withColumns(
        {
            "treatment": F.get(names, "group"),
            "current_treatment": F.get(names, "current"),
            "outcome": F.col("observed"),
            "residual": F.when(
                F.lit(bool(parameters.shared)) | (F.col("outcome") != F.col("observed")), F.col("outcome")
            ),
            "digest": F.lit(parameters.digest),
        }
    )
    return {"reference_visits": visits, **model_to_rows(parameters, config)}


def load_model(store: Store, model_id: str | None) -> tuple[str, FittedModel, DataFrame, Provenance]:
    """A finished model, by default the latest: its id, parameters, references and provenance."""
    run = _fitting_run(store, model_id)
    model_id = run.model_id
    if run.format_version > FORMAT_VERSION:
        raise StorageError(
            f'The model "{model_id}" has format version {run.format_version}, and this rxspark reads up to '
            f"{FORMAT_VERSION}. Upgrade rxspark."
        )
    what, cure = f'The model "{model_id}" in {store.label} is damaged', "Restore its tables, or fit again."
    damaged = StorageError(f"{what}. {cure}")

    def read(table: str) -> list[dict[str, Any]]:
        with explained(StorageError, what, cure):
            return [row.asDict() for row in store.rows(table, run.model_id).collect()]

    try:
        parameters, config = model_from_rows(read)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error

    # The visits are read anew at each use. The digest keeps out those of a later fit under the same id.
    stored = store.rows("reference_visits", model_id).where(F.col("digest") == parameters.digest)
    with explained(StorageError, what, cure):
        sizes = {row[0]: row[1] for row in stored.groupBy("treatment").count().collect()}
    if sizes != {group.treatment: group.visits for group in parameters.groups}:
        raise damaged

    def number(column: str) -> Column:
        """Format 1 has no current treatments."""
        name = F.col(column) if column in stored.columns else F.lit(None).cast("string")
        return F.coalesce(F.array_position(F.array(*map(F.lit, parameters.treatments)), name), F.lit(0)).cast("int") - 1

    references = stored.select(
        number("treatment").alias("group"),
        number("current_treatment").alias("current"),
        "visit_id",
        "patient_id",
        "features",
        F.col("outcome").alias("observed"),
        F.coalesce("residual", "outcome").alias("outcome"),
    )
    provenance = Provenance(config, run.input, run.input_fingerprint, run.synthetic, json.loads(run.counts))
    return model_id, parameters, references, provenance


def _fitting_run(store: Store, model_id: str | None) -> Row:
    fits = finished_runs(store).where(F.col("command").isin(*FITTING_COMMANDS)).orderBy(F.desc("finished_at"))
    run = (fits if model_id is None else fits.where(F.col("model_id") == model_id)).first()
    if run:
        return run
    known = [row.model_id for row in fits.select("model_id").limit(1000).collect()]
    if model_id is None or not known:
        raise StorageError(f"{store.label} holds no finished model. Run `rxspark fit` first.")
    hint = did_you_mean(model_id, known) or f' The latest is "{known[0]}".'
    raise StorageError(f'{store.label} holds no finished model "{model_id}".{hint}')
