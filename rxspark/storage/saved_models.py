"""A model as rows of `models`, `weights`, `reference_visits` and `shared_models`: data, never a pickle."""

import json
from types import SimpleNamespace
from typing import Any

from rxspark.config import Config
from rxspark.errors import StorageError, did_you_mean
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import column_types
from rxspark.procedure.data.references import REFERENCES
from rxspark.procedure.model.fitted_model import FittedModel
from rxspark.runtime.translation import explained
from rxspark.storage.model_rows import model_from_rows, model_to_rows
from rxspark.storage.provenance import Provenance
from rxspark.storage.runs import FITTING_COMMANDS, finished_runs, require_runs
from rxspark.storage.schemas import FORMAT_VERSION
from rxspark.storage.stores.base import Store

# The count that says of a fit's run that its model came without its past visits.
WITHOUT_VISITS = {"reference_visits": 0}


def model_tables(parameters: FittedModel, backend: Backend, references: Rows | None, config: Config) -> dict[str, Rows]:
    """`references` has the columns of REFERENCES, and is the backend's kind of DataFrame."""
    if references is None:
        return {"reference_visits": [], **model_to_rows(parameters, config)}
    names, fitted, observed = dict(enumerate(parameters.treatments)), references["outcome"], references["observed"]
    visits = backend.with_columns(
        references,
        treatment=backend.recoded(references["group"], names, None),
        current_treatment=backend.recoded(references["current"], names, None),
        outcome=observed,
        residual=fitted if parameters.shared else backend.only_where(fitted, fitted != observed),
    )
    visits = backend.with_constants(visits, digest=parameters.digest)
    return {"reference_visits": visits, **model_to_rows(parameters, config)}


def load_model(store: Store, model_id: str | None) -> tuple[str, FittedModel, Rows | None, Provenance]:
    """A finished model, by default the latest: its id, parameters, references and provenance."""
    run = _fitting_run(store, model_id)
    model_id, counts = run.model_id, json.loads(run.counts)
    if run.format_version > FORMAT_VERSION:
        raise StorageError(
            f'The model "{model_id}" has format version {run.format_version}, and this rxspark reads up to '
            f"{FORMAT_VERSION}. Upgrade rxspark."
        )
    what, cure = f'The model "{model_id}" in {store.label} is damaged', "Restore its tables, or fit again."
    damaged = StorageError(f"{what}. {cure}")

    def read(table: str) -> list[dict[str, Any]]:
        with explained(StorageError, what, cure):
            return store.records(store.rows(table, run.model_id))

    try:
        parameters, config = model_from_rows(read)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error
    provenance = Provenance(config, run.input, run.input_fingerprint, run.synthetic, counts)
    if WITHOUT_VISITS.items() <= counts.items() and not parameters.uses_neighbors:
        return model_id, parameters, None, provenance

    # Spark reads the visits anew at each use. The digest keeps out those of a later fit under the same id.
    stored, backend = store.rows("reference_visits", model_id, digest=[parameters.digest]), store.backend
    with explained(StorageError, what, cure):
        sizes = backend.count_by(stored, "treatment")
    if sizes != {group.treatment: group.visits for group in parameters.groups}:
        raise damaged
    numbers = {name: number for number, name in enumerate(parameters.treatments)}
    references = backend.with_columns(
        stored,
        group=backend.recoded(stored["treatment"], numbers, -1),
        current=backend.recoded(stored["current_treatment"], numbers, -1),
        observed=stored["outcome"],
        outcome=backend.first_known(stored["residual"], stored["outcome"]),
    )
    return model_id, parameters, references[list(column_types(REFERENCES))], provenance


def _fitting_run(store: Store, model_id: str | None) -> SimpleNamespace:
    fits = finished_runs(store, command=FITTING_COMMANDS)
    if run := next((run for run in fits if model_id in (None, run.model_id)), None):
        return run
    if model_id is None or not fits:
        require_runs(store)
        raise StorageError(f"{store.label} holds no finished model. Run `rxspark fit` first.")
    hint = did_you_mean(model_id, (run.model_id for run in fits)) or f' The latest is "{fits[0].model_id}".'
    raise StorageError(f'{store.label} holds no finished model "{model_id}".{hint}')
