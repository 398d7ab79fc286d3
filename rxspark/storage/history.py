"""What an output has gathered over many runs: reading it, and removing the old."""

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from rxspark.engine.delta_tables import vacuum
from rxspark.errors import StorageError, did_you_mean, plural, quoted
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.output import Store
from rxspark.storage.runs import FITTING_COMMANDS, PRESCRIBING_COMMANDS, finished_runs


def _prescribed(store: Store, table: str) -> DataFrame | None:
    """A table's rows from finished runs that prescribed, with finished_at and the columns that it has yet to gain."""
    rows, runs = store.read(table), store.read("runs")
    if rows is None or runs is None:
        return None
    runs = runs.where(F.col("command").isin(*PRESCRIBING_COMMANDS)).select("run_id", "finished_at")
    present = rows.columns
    lacking = [
        F.lit(None).cast(kind).alias(name) for name, kind in schemas.columns(table).items() if name not in present
    ]
    return rows.select("*", *lacking).join(F.broadcast(runs), "run_id")


def not_yet_handled(store: Store, visits: DataFrame, besides: str | None) -> DataFrame:
    """The visits that no finished run has prescribed for, less those that one has rejected for the same reason.

    The run `besides` is being overwritten, so its visits are open again. An id that comes back with another patient or
    date is another visit, and a row without a sound id is never known to be old.
    """
    same = F.col("visit_id") == F.col("old_visit_id")
    for name in ("patient_id", "visit_date"):
        same &= F.coalesce(F.col(name) == F.col(f"old_{name}"), F.lit(True))
    again = (F.col("rejection") == F.col("old_reason")) & (F.col("rejection") != "rounded_id")
    for table, matches in (("prescriptions", same), ("rejected", same & again)):
        if (rows := _prescribed(store, table)) is not None:
            old = (F.col(name).alias(f"old_{name}") for name in ("visit_id", "patient_id", "visit_date", "reason"))
            visits = visits.join(
                rows.where(~F.col("run_id").eqNullSafe(F.lit(besides))).select(*old), matches, "left_anti"
            )
    return visits


def latest_prescriptions(store: Store) -> DataFrame:
    """A patient whose latest visit was rejected gets no recommendation, in place of an outdated one."""
    if (rows := _prescribed(store, "prescriptions")) is None:
        raise StorageError(f"{store.label} holds no finished prescription. Run `rxspark prescribe` first.")
    if (rejected := _prescribed(store, "rejected")) is not None:
        marks = {
            "needs_review": F.lit(True),
            "review_reason": F.lit("rejected"),
            "reason": F.concat(F.lit("rejected: "), "reason"),
        }
        rows = rows.unionByName(
            rejected.where(F.col("patient_id").isNotNull()).withColumns(marks), allowMissingColumns=True
        )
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


def remove_runs(store: Store, ids: Sequence[str], journal: Journal) -> None:
    """`runs` goes first, so that an interruption leaves only runs that do not count.

    The tables are vacuumed even with no ids, as the files of an earlier removal may have come of age.
    """
    with store.locked():
        for name in sorted(schemas.SCHEMAS, key=lambda name: name != "runs"):
            store.remove(name, *ids)
        for name in filter(store.has_patients, schemas.SCHEMAS):
            vacuum(store.spark, store.location(name), journal)
