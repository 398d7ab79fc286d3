"""What an output has gathered over many runs: reading it, and removing the old."""

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

from rxspark.errors import StorageError, did_you_mean, plural, quoted
from rxspark.procedure.backend.base import Rows
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.runs import FITTING_COMMANDS, PRESCRIBING_COMMANDS, finished_runs, require_runs
from rxspark.storage.stores.base import Store


def not_yet_handled(store: Store, visits: Rows, besides: str | None) -> Rows:
    """The visits that no finished run has prescribed for, less those that one has rejected for the same reason.

    The run `besides` is being overwritten, so its visits are open again. An id that comes back with another patient or
    date is another visit, and a row without a sound id is never known to be old.
    """
    ids = [run.run_id for run in finished_runs(store, command=PRESCRIBING_COMMANDS) if run.run_id != besides]
    if_known = "patient_id", "visit_date"
    if (prescribed := store.read("prescriptions", ["visit_id", *if_known], run_id=ids)) is not None:
        visits = store.unmatched(visits, prescribed, ["visit_id"], if_known)
    if (rejected := store.read("rejected", run_id=ids)) is not None:
        sound = store.backend.rename(rejected[rejected["reason"] != "rounded_id"], reason="rejection")
        visits = store.unmatched(visits, sound, ["visit_id", "rejection"], if_known)
    return visits


def latest_prescriptions(store: Store) -> Rows:
    """A patient whose latest visit was rejected gets no recommendation, in place of an outdated one."""
    finished_at = {run.run_id: run.finished_at for run in finished_runs(store, command=PRESCRIBING_COMMANDS)}
    prescribed, rejected = (store.read(name, run_id=list(finished_at)) for name in ("prescriptions", "rejected"))
    if prescribed is None or not store.has("runs"):
        raise StorageError(f"{store.label} holds no finished prescription. Run `rxspark prescribe` first.")
    latest, tied = store.latest(prescribed, rejected, finished_at)
    if tied:
        raise StorageError(
            f"The latest visit of {plural(tied, 'patient')} cannot be told, as one run has several with the same date "
            "or none. Set columns.visit_date, or prescribe for one visit of each patient."
        )
    return latest[[*schemas.columns("prescriptions"), "finished_at"]]


def unfinished_ids(store: Store) -> list[str]:
    """Ids with rows in some table and none in `runs`: runs that failed, or are writing now."""
    ids = {name: store.keys(name) for name in schemas.SCHEMAS}
    return sorted(set().union(*ids.values()) - ids["runs"])


def removable(store: Store, named: Sequence[str], older_than_days: float | None) -> tuple[list[str], list[str]]:
    """The ids to remove, and the old ones that stay because they hold the latest model or one that is still used."""
    if not (runs := finished_runs(store)) and not named:
        require_runs(store)
    finished = [run.run_id for run in runs]
    if (unknown := set(named) - set(finished)) and (unknown := unknown - set(unfinished_ids(store))):
        raise StorageError(f'{store.label} holds no run "{min(unknown)}".{did_you_mean(min(unknown), finished)}')

    old = set()
    if older_than_days is not None:
        limit = datetime.now(timezone.utc) - timedelta(older_than_days)
        old = {run.run_id for run in runs if run.finished_at <= limit} - set(named)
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
        for name in filter(store.has, schemas.OF_PATIENTS):
            store.vacuum(name, journal)
