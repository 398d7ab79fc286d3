"""The commands runs, models and remove."""

import json
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rxspark.api.backends import open_store
from rxspark.cli import summary
from rxspark.cli.console import ConsoleJournal
from rxspark.config import Config, load_config
from rxspark.engine.scratch_tables import remove_stale
from rxspark.errors import ConfigError, plural
from rxspark.storage import history
from rxspark.storage.runs import FITTING_COMMANDS, finished_runs
from rxspark.storage.stores.base import Store

# No run lasts this long, so a scratch table of this age belongs to none.
STALE_SECONDS = 7 * 24 * 3600


def runs(arguments: Namespace, journal: ConsoleJournal) -> None:
    with _opened(arguments, journal) as (store, _):
        if arguments.unfinished:
            return _show([{"run_id": name} for name in history.unfinished_ids(store)], ["run_id"], arguments)
        _show(_finished(store), ["run_id", "command", "finished_at", "model_id", "prescribed", "warnings"], arguments)


def models(arguments: Namespace, journal: ConsoleJournal) -> None:
    with _opened(arguments, journal) as (store, _):
        everything = _finished(store)
        fits = [
            run | {"used_by": sum(other["model_id"] == run["model_id"] for other in everything) - 1}
            for run in everything
            if run["command"] in FITTING_COMMANDS
        ]
        _show(fits, ["model_id", "finished_at", "predictor", "trained_on", "used_by"], arguments)


def remove(arguments: Namespace, journal: ConsoleJournal) -> None:
    days = arguments.older_than
    if not (arguments.run_ids or days is not None) or not 0 <= (days or 0) <= 36_500:
        raise ConfigError("remove takes run ids, or --older-than with 0 to 36500 days.")
    with _opened(arguments, journal) as (store, config):
        ids, kept = history.removable(store, arguments.run_ids, days)
        if not arguments.dry_run:
            with journal.stage("Removing"):
                history.remove_runs(store, ids, journal)
                remove_stale(store.spark, config.scratch or store.output, STALE_SECONDS)
    summary.say(
        f"{'Would remove' if arguments.dry_run else 'Removed'} {plural(len(ids), 'run')}",
        *(f"  {name}" for name in ids),
    )
    summary.say(*(f"Kept {name}, as its model is the latest or is still used" for name in kept))


@contextmanager
def _opened(arguments: Namespace, journal: ConsoleJournal) -> Iterator[tuple[Store, Config]]:
    config = load_config(arguments.config, arguments.set)
    with journal.session(config, config.required("output")) as spark:
        yield open_store(spark, config.required("output")), config


def _finished(store: Store) -> list[dict[str, Any]]:
    """Newest first."""
    return [
        vars(run)
        | json.loads(run.counts)
        | {"finished_at": f"{run.finished_at:%Y-%m-%dT%H:%M:%SZ}"}
        | {"warnings": len(run.warnings), "predictor": json.loads(run.configuration)["model"]["predictor"]}
        for run in finished_runs(store)
    ]


def _show(rows: list[dict[str, Any]], columns: list[str], arguments: Namespace) -> None:
    if arguments.json:
        return print(json.dumps([{column: row.get(column) for column in columns} for row in rows]))
    table = summary.table(*columns)
    for row in rows:
        table.add_row(*("" if row.get(column) is None else str(row[column]) for column in columns))
    summary.say(table if rows else "None.")
