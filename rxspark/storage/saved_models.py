"""A model as rows of `models`, `weights`, `reference_visits` and `shared_models`: data, never a pickle."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter
from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.errors import StorageError, did_you_mean
from rxspark.intake.usual import Usual
from rxspark.method.encoding import Encoder
from rxspark.method.moves.effects import MoveEffects
from rxspark.method.moves.seen import Moves
from rxspark.method.pooled.shared import Shared
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.method.support import Support
from rxspark.method.tuning import NeighborLine
from rxspark.procedure.learners import link_of_groups
from rxspark.procedure.parameters import Group, Parameters
from rxspark.runtime.translation import explained
from rxspark.storage.output import Store
from rxspark.storage.provenance import Provenance, storable
from rxspark.storage.runs import FITTING_COMMANDS, Rows, finished_runs
from rxspark.storage.schemas import FORMAT_VERSION

_PARTS: dict[str, type] = {
    "shared": Shared,
    "support": Support,
    "moves": Moves,
    "effects": MoveEffects,
    "guide": Shared,
}


def model_tables(parameters: Parameters, references: DataFrame, config: Config) -> dict[str, Rows]:
    """`references` has the columns of REFERENCES."""
    line = parameters.neighbor_line
    parts = {name: part for name in _PARTS if (part := getattr(parameters, name))}
    definition = {
        "configuration": storable(config),
        "encoder": asdict(parameters.encoder),
        "treatments": parameters.treatments,
        "too_small": parameters.too_small,
        "neighbor_line": line and asdict(line),
        "xi": parameters.xi,
        "knn_share": parameters.knn_share,
        "unmodelled": parameters.unmodelled,
        "usual": {name: asdict(usual) for name, usual in parameters.usual.items()},
        "kind": parameters.kind,
        "parts": list(parts),
    }
    models = [
        _group_row(group)
        | {"position": position, "format_version": FORMAT_VERSION, "definition": json.dumps(definition)}
        for position, group in enumerate(parameters.groups)
    ]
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
    tables: dict[str, Rows] = {"reference_visits": visits, "weights": parameters.weights, "models": models}
    if parts:
        tables["shared_models"] = [
            {"part": name, "definition": json.dumps(asdict(part))} for name, part in parts.items()
        ]
    return tables


def _group_row(group: Group) -> dict[str, Any]:
    return {
        "treatment": group.treatment,
        "visits": group.visits,
        "penalty": float(group.penalty),
        "neighbors": group.neighbors,
        "intercept": group.fit.intercept,
        "validation_error": group.validation_error,
        "noise": group.noise,
        "duality_gap": None if np.isnan(group.fit.gap) else group.fit.gap,
        "subsample_mean": group.spread.mean.tolist(),
        "subsample_root": group.spread.root.tolist(),
    }


def load_model(store: Store, model_id: str | None) -> tuple[str, Parameters, DataFrame, Provenance]:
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
    with explained(StorageError, what, cure):
        rows, weights = (store.rows(name, model_id).collect() for name in ("models", "weights"))
    try:
        rows.sort(key=lambda row: row.position)
        parameters, config = _parameters(rows, weights)
        if names := json.loads(rows[0].definition)["parts"]:
            texts = {row.part: row.definition for row in store.rows("shared_models", model_id).collect()}
            parts: dict[str, Any] = {
                name: TypeAdapter(_PARTS[name]).validate_python(json.loads(texts[name])) for name in names
            }
            parameters = replace(parameters, **parts)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged from error

    # The visits are read anew at each use. The digest keeps out those of a later fit under the same id.
    stored = store.rows("reference_visits", model_id).where(F.col("digest") == parameters.digest)
    with explained(StorageError, what, cure):
        sizes = {row[0]: row[1] for row in stored.groupBy("treatment").count().collect()}
    if sizes != {row.treatment: row.visits for row in rows}:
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


def _parameters(rows: list[Row], weights: list[Row]) -> tuple[Parameters, Config]:
    definition = json.loads(rows[0].definition)
    encoder = TypeAdapter(Encoder).validate_python(definition["encoder"])
    coefficients = {(weight.treatment, weight.position): float(weight.coefficient) for weight in weights}
    width = len(encoder.dimensions)
    if [row.treatment for row in rows] != definition["treatments"] or len(weights) != len(rows) * width:
        raise ValueError("rows are missing or repeated")
    kind = definition.get("kind", "continuous")
    groups, link = [], link_of_groups(kind, "shared" in definition["parts"])
    for row in rows:
        coef = np.array([coefficients[row.treatment, position] for position in range(width)])
        fit = LinearFit(coef, row.intercept, np.nan if row.duality_gap is None else row.duality_gap, link=link)
        spread = Spread(np.array(row.subsample_mean), np.array(row.subsample_root), link)
        groups.append(
            Group(row.treatment, row.visits, row.penalty, row.neighbors, fit, spread, row.validation_error, row.noise)
        )
    line = definition["neighbor_line"] and NeighborLine(**definition["neighbor_line"])
    config = Config.model_validate(definition["configuration"])
    fraction = config.model.subsample_fraction
    parameters = Parameters(encoder, tuple(groups), definition["too_small"], line, definition["xi"], fraction)
    usual = TypeAdapter(dict[str, Usual]).validate_python(definition.get("usual", {}))
    shares = {"knn_share": definition["knn_share"], "unmodelled": definition.get("unmodelled", 0.0)}
    return replace(parameters, usual=usual, kind=kind, **shares), config
