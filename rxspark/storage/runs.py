"""The run protocol.

Delta has no transaction across tables. So each table is replaced under the run's id, `prescriptions` after
the others, and the row in `runs` last. Only a run with that row counts.
"""

import json
import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from functools import partial, reduce
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

import rxspark
from rxspark.config.locations import Undecided, redacted
from rxspark.engine.delta_tables import end_statistics
from rxspark.errors import ConfigError, InputError, StorageError, plural
from rxspark.runtime.journal import Journal
from rxspark.runtime.threads import in_threads
from rxspark.storage.output import Store
from rxspark.storage.provenance import Provenance, check_id, new_id, storable
from rxspark.storage.schemas import FORMAT_VERSION, SCHEMAS
from rxspark.storage.tracking import log_run

Rows: TypeAlias = DataFrame | pd.DataFrame | list[dict[str, Any]]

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

    def commit(self, tables: Mapping[str, Rows], model_id: str | None, provenance: Provenance) -> None:
        """Write the tables, then mark the run as finished."""
        store = self.store
        with store.locked():
            with self.journal.stage("Writing Delta tables"):
                if self.chosen_id:
                    self._clear(keep=tables.keys() | {"runs"})
                in_threads([partial(self._write, *job) for job in tables.items() if job[0] != "prescriptions"], WRITERS)
                if "prescriptions" in tables:
                    self._write("prescriptions", tables["prescriptions"])
            provenance = _as_written(provenance)
            store.replace_rows("runs", self.id, [self._record(model_id, provenance)])
        if experiment := provenance.config.mlflow.experiment:
            self._track(experiment, tables, model_id, provenance)

    def _write(self, name: str, rows: Rows) -> None:
        if self.store.has_patients(name):
            end_statistics(self.store.spark, self.store.location(name), self.journal)
        if isinstance(rows, list):
            self.store.replace_rows(name, self.id, rows)
        else:
            self.store.replace(name, self.id, rows)

    def _track(self, experiment: str, tables: Mapping[str, Any], model_id: str | None, provenance: Provenance) -> None:
        tags = {"run_id": self.id, "model_id": model_id, "command": self.command, "synthetic": provenance.synthetic}
        gains: dict[str, dict[str, float]] = {}
        for row in tables.get("evaluation", []):
            gains.setdefault(row["estimator"], {})[row["policy"]] = row["gain"]
        figures = provenance.counts | {"seconds": self.journal.timings, "gain": gains}
        report = tables["reports"][0]["html"] if "reports" in tables else None
        named = {f"rxspark.{key}": str(value) for key, value in tags.items() if value is not None}
        log_run(experiment, named, storable(provenance.config), figures, report, self.store.spark, self.journal)

    def _earlier(self) -> Row | None:
        runs = self.store.read("runs") if self.chosen_id else None
        return None if runs is None else runs.where(F.col("run_id") == self.id).select("command").first()

    def _clear(self, keep: set[str]) -> None:
        """Unmark an earlier run of this id, so that a crash cannot leave a mixture that counts as finished,
        and drop what an unfinished one left in tables that this one does not write."""
        if self.is_finished():
            if not self.overwrite:
                raise StorageError(
                    f'Another attempt finished the run "{self.id}" meanwhile, so this one wrote nothing.'
                )
            runs = finished_runs(self.store)
            if users := runs.where((F.col("model_id") == self.id) & (F.col("run_id") != self.id)).count():
                self.journal.warn(f'The model "{self.id}" is being replaced, and {plural(users, "other run")} used it.')
            self.store.replace_rows("runs", self.id, [])
        for name in SCHEMAS.keys() - keep:
            self.store.remove(name, self.id)

    def _record(self, model_id: str | None, provenance: Provenance) -> dict[str, Any]:
        versions = {name: import_module(name).__version__ for name in ("numpy", "scipy", "pandas", "pyarrow")}
        versions |= {"rxspark": rxspark.__version__, "spark": self.store.spark.version}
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
            "versions": json.dumps(versions | {"python": platform.python_version()}),
            "counts": json.dumps(provenance.counts),
            "timings": json.dumps(self.journal.timings),
            "warnings": self.journal.warnings,
        }


def _as_written(provenance: Provenance) -> Provenance:
    """A name that could have been a folder's, and has not become one, was the catalog's."""
    given = {key: getattr(provenance.config, key) for key in ("input", "output")}
    names = {key: path.name for key, path in given.items() if isinstance(path, Undecided) and not Path(path).exists()}
    return replace(provenance, config=provenance.config.model_copy(update=names))


def finished_runs(store: Store) -> DataFrame:
    runs = store.read("runs")
    if runs is None:
        raise StorageError(f"{store.label} holds no finished run. Run `rxspark fit` first, or check the output.")
    return runs


def run_with_visit(store: Store, visit_id: str, run_id: str | None) -> Row:
    """The latest finished run, or the one named, that prescribed for a visit or rejected it."""
    runs = finished_runs(store).where(F.col("command").isin(*PRESCRIBING_COMMANDS))
    runs = runs if run_id is None else runs.where(F.col("run_id") == run_id)
    tables = [
        table.select("run_id", "visit_id") for name in ("prescriptions", "rejected") if (table := store.read(name))
    ]
    if tables:
        having = reduce(lambda a, b: a.unionByName(b), tables).where(F.col("visit_id") == visit_id)
        if run := runs.join(having, "run_id", "left_semi").orderBy(F.desc("finished_at")).first():
            return run
    which = "No finished run" if run_id is None else f'No finished run "{run_id}"'
    raise InputError(f"{which} in {store.label} has that visit. Check the id, leading zeros included.")
