"""What an output has gathered over many runs: reading it, and removing the old."""

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from rxspark.errors import StorageError, did_you_mean, plural, quoted
from rxspark.storage import schemas
from rxspark.storage.runs import FITTING_COMMANDS, finished_runs
from rxspark.storage.store import Store


def of_finished_runs(store: Store, table: str) -> DataFrame | None:
    """A table's rows that count, with their run's finished_at."""
    rows, runs = store.read(table), store.read("runs")
    return (
        None if rows is None or runs is None else rows.join(F.broadcast(runs.select("run_id", "finished_at")), "run_id")
    )


def not_yet_handled(store: Store, visits: DataFrame, besides: str | None) -> DataFrame:
    """The visits that no finished run has prescribed for, less those that one has rejected for the same reason.

    The run `besides` is being overwritten, so its visits are open again.
    """
    others = ~F.col("run_id").eqNullSafe(F.lit(besides))
    if (prescribed := of_finished_runs(store, "prescriptions")) is not None:
        visits = visits.join(prescribed.where(others).select("visit_id"), "visit_id", "left_anti")
    if (rejected := of_finished_runs(store, "rejected")) is not None:
        same = F.col("visit_id").eqNullSafe(F.col("rejected_id")) & (F.col("rejection") == F.col("reason"))
        visits = visits.join(
            rejected.where(others).select(F.col("visit_id").alias("rejected_id"), "reason"), same, "left_anti"
        )
    return visits


def latest_prescriptions(store: Store) -> DataFrame:
    if (rows := of_finished_runs(store, "prescriptions")) is None:
        raise StorageError(f"{store.label} holds no finished prescription. Run `rxspark prescribe` first.")
    if "visit_date" not in rows.columns:
        rows = rows.withColumn("visit_date", F.lit(None).cast("date"))
    newest_first = Window.partitionBy("patient_id").orderBy(F.desc_nulls_last("visit_date"), F.desc("finished_at"))
    latest = rows.withColumn("place", F.rank().over(newest_first)).where(F.col("place") == 1)
    if tied := latest.groupBy("patient_id").count().where(F.col("count") > 1).count():
        raise StorageError(
            f"The latest visit of {plural(tied, 'patient')} cannot be told, as one run has several with the same date "
            "or none. Set columns.visit_date, or prescribe for one visit of each patient."
        )
    return latest.select(*schemas.columns("prescriptions"), "finished_at")


def unfinished_ids(store: Store) -> list[str]:
    """Ids with rows in some table and none in `runs`: runs that failed, or are writing now."""
    ids = {}
    for name in schemas.SCHEMAS:
        table = store.read(name)
        ids[name] = set() if table is None else {row[0] for row in table.select(schemas.key(name)).distinct().collect()}
    return sorted(set().union(*ids.values()) - ids["runs"])


def removable(store: Store, named: Sequence[str], older_than_days: float | None) -> tuple[list[str], list[str]]:
    """The ids to remove, and the old ones that stay because they hold the latest model or one that is still used."""
    fields = "run_id", "model_id", "command", F.unix_seconds("finished_at").alias("seconds")
    runs = finished_runs(store).orderBy(F.desc("finished_at")).select(*fields).collect()
    finished = [run.run_id for run in runs]
    if (unknown := set(named) - set(finished)) and (unknown := unknown - set(unfinished_ids(store))):
        raise StorageError(f'{store.label} holds no run "{min(unknown)}".{did_you_mean(min(unknown), finished)}')

    old = set()
    if older_than_days is not None:
        limit = (datetime.now(timezone.utc) - timedelta(older_than_days)).timestamp()
        old = {run.run_id for run in runs if run.seconds <= limit} - set(named)
    latest = [run.run_id for run in runs if run.command in FITTING_COMMANDS and run.run_id not in named][:1]
    used = {run.model_id for run in runs if run.run_id not in old | set(named)}
    if in_use := used & set(named):
        users = [run.run_id for run in runs if run.model_id in in_use and run.run_id not in old | set(named)]
        raise StorageError(f'The model "{min(in_use)}" is used by the runs {quoted(users)}. Remove those with it.')
    kept = old & (used | set(latest))
    return sorted((old - kept) | set(named)), sorted(kept)


def remove_runs(store: Store, ids: Sequence[str]) -> None:
    """`runs` goes first, so that an interruption leaves only runs that do not count."""
    with store.locked():
        for name in sorted(schemas.SCHEMAS, key=lambda name: name != "runs"):
            store.remove(name, *ids)
