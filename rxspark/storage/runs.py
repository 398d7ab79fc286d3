"""The run protocol.

Delta has no transaction across tables. So each table is replaced under the run's id, `prescriptions` after
the others, and the row in `runs` last. Only a run with that row counts.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rxspark.config.locations import Undecided, local_path, redacted
from rxspark.errors import ConfigError, InputError, StorageError, plural
from rxspark.procedure.backend.base import Rows
from rxspark.runtime.journal import Journal
from rxspark.runtime.threads import in_threads
from rxspark.storage.provenance import Provenance, check_id, new_id, storable, versions
from rxspark.storage.schemas import FORMAT_VERSION, OF_PATIENTS, SCHEMAS
from rxspark.storage.stores.base import Store
from rxspark.storage.tracking import LogModel, log_run

FITTING_COMMANDS = ("fit", "run")
PRESCRIBING_COMMANDS = ("prescribe", "run")
# Most of a small commit is the driver's work on one core, so this many tables are written at a time.
WRITERS = 4


@dataclass
class Run:
    """One attempt to write under a run id."""

    store: Store
    command: str
    journal: Journal
    chosen_id: str | None = None
    overwrite: bool = False
    started_at: datetime = field(default_factory=lambda: datetime.now(timezone.utc))

    def __post_init__(self) -> None:
        self.id = new_id() if self.chosen_id is None else check_id(self.chosen_id)
        self.store.prepare(SCHEMAS, self.journal)

    def is_finished(self) -> bool:
        return self._earlier() is not None

    def is_done(self) -> bool:
        """Whether the id has finished already, and must be left alone."""
        earlier = self._earlier()
        if earlier and earlier.command != self.command:
            raise ConfigError(
                f'The run id "{self.id}" belongs to a finished `{earlier.command}`. Give `{self.command}` its own.'
            )
        return bool(earlier) and not self.overwrite

    def commit(
        self, tables: Mapping[str, Rows], model_id: str | None, provenance: Provenance, fitted: LogModel | None = None
    ) -> None:
        """Write the tables, each a DataFrame or a list of rows, then mark the run as finished.

        `fitted` adds the run's new model to an MLflow run.
        """
        store = self.store
        with store.locked():
            with self.journal.stage("Writing Delta tables"):
                if self.chosen_id:
                    self._clear(keep=tables.keys() | {"runs"})
                in_threads([partial(self._write, *job) for job in tables.items() if job[0] != "prescriptions"], WRITERS)
                if "prescriptions" in tables:
                    self._write("prescriptions", tables["prescriptions"])
            provenance = _as_written(provenance)
            store.replace("runs", self.id, [self._record(model_id, provenance)])
        if experiment := provenance.config.mlflow.experiment:
            self._track(experiment, tables, model_id, provenance, fitted)

    def _write(self, name: str, rows: Rows) -> None:
        if name in OF_PATIENTS and self.store.has(name):
            self.store.end_statistics(name, self.journal)
        self.store.replace(name, self.id, rows)

    def _track(
        self,
        experiment: str,
        tables: Mapping[str, Any],
        model_id: str | None,
        provenance: Provenance,
        fitted: LogModel | None,
    ) -> None:
        tags = {"run_id": self.id, "model_id": model_id, "command": self.command, "synthetic": provenance.synthetic}
        gains: dict[str, dict[str, float]] = {}
        for row in tables.get("evaluation", []):
            gains.setdefault(row["estimator"], {})[row["policy"]] = row["gain"]
        figures = provenance.counts | {"seconds": self.journal.timings, "gain": gains}
        report = tables["reports"][0]["html"] if "reports" in tables else None
        named = {f"rxspark.{key}": str(value) for key, value in tags.items() if value is not None}
        log_run(experiment, named, storable(provenance.config), figures, report, self.store.spark, self.journal, fitted)

    def _earlier(self) -> SimpleNamespace | None:
        return next(iter(finished_runs(self.store, run_id=[self.id])), None) if self.chosen_id else None

    def _clear(self, keep: set[str]) -> None:
        """Unmark an earlier run of this id, so that a crash cannot leave a mixture that counts as finished,
        and drop what an unfinished one left in tables that this one does not write."""
        if self.is_finished():
            if not self.overwrite:
                raise StorageError(
                    f'Another attempt finished the run "{self.id}" meanwhile, so this one wrote nothing.'
                )
            if users := len(self.store.keys("runs", model_id=[self.id]) - {self.id}):
                self.journal.warn(f'The model "{self.id}" is being replaced, and {plural(users, "other run")} used it.')
            self.store.replace("runs", self.id, [])
        for name in SCHEMAS.keys() - keep:
            self.store.remove(name, self.id)

    def _record(self, model_id: str | None, provenance: Provenance) -> dict[str, Any]:
        return {
            "model_id": model_id,
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "started_at": self.started_at,
            "finished_at": datetime.now(timezone.utc),
            "input": redacted(provenance.input),
            "input_fingerprint": provenance.input_fingerprint,
            "synthetic": provenance.synthetic,
            "configuration": json.dumps(storable(provenance.config)),
            "versions": json.dumps(versions() | self.store.versions),
            "counts": json.dumps(provenance.counts),
            "timings": json.dumps(self.journal.timings),
            "warnings": self.journal.warnings,
        }


def _as_written(provenance: Provenance) -> Provenance:
    """A name that could have been a folder's, and has not become one, was the catalog's."""
    given = {key: getattr(provenance.config, key) for key in ("input", "output")}
    names = {key: path.name for key, path in given.items() if isinstance(path, Undecided) and not Path(path).exists()}
    return replace(provenance, config=provenance.config.model_copy(update=names))


def finished_runs(store: Store, **where: Sequence[str]) -> list[SimpleNamespace]:
    """The rows of `runs` in which each named column has one of its values, newest first."""
    rows = store.read("runs", None, **where)
    runs = [] if rows is None else [SimpleNamespace(**record) for record in store.records(rows)]
    return sorted(runs, key=lambda run: run.finished_at, reverse=True)


def require_runs(store: Store) -> None:
    if (path := local_path(store.output)) and path.is_file():
        raise StorageError(f"{store.label} is a file, and no output. If Model.export wrote it, use rxspark.load_model.")
    if not store.has("runs"):
        raise StorageError(f"{store.label} holds no finished run. Run `rxspark fit` first, or check the output.")


def run_with_visit(store: Store, visit_id: str, run_id: str | None) -> SimpleNamespace:
    """The latest finished run, or the one named, that prescribed for a visit or rejected it."""
    named = {} if run_id is None else {"run_id": [run_id]}
    having = set().union(*(store.keys(name, visit_id=[visit_id], **named) for name in ("prescriptions", "rejected")))
    if runs := finished_runs(store, command=PRESCRIBING_COMMANDS, run_id=sorted(having)):
        return runs[0]
    require_runs(store)
    which = "No finished run" if run_id is None else f'No finished run "{run_id}"'
    raise InputError(f"{which} in {store.label} has that visit. Check the id, leading zeros included.")
