"""The properties of the Delta tables that rxspark makes, and clearing away their old files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from rxspark.config.locations import for_spark, is_catalog_name, local_path, redacted
from rxspark.runtime.journal import Journal
from rxspark.runtime.translation import condition

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

STATISTICS = "delta.dataSkippingNumIndexedCols"
FILE_RETENTION = "delta.deletedFileRetentionDuration"
PROPERTIES = {
    # Otherwise the log has each file's least and greatest ids and features, and keeps them after the rows have gone.
    STATISTICS: "0",
    # A workspace may turn these two on by default, and other readers of Delta then cannot open the table.
    "delta.enableDeletionVectors": "false",
    "delta.checkpointPolicy": "classic",
}
# A dry run of VACUUM lists no more files than this.
MAX_LISTED = 1_000
# A partition, or one of Delta's files.
DELTA_ENTRY = re.compile(r"(run|model)_id=.*|_change_data|(part-\d+|cdc)-.*\.parquet|deletion_vector_.*\.bin")
# VACUUM does not look at these, nor into them.
_HIDDEN = re.compile(r"[._](?!change_data|delta_index).*")


def as_sql(properties: Mapping[str, str]) -> str:
    return "TBLPROPERTIES (" + ", ".join(f"'{key}' = '{value}'" for key, value in properties.items()) + ")"


def properties_of(spark: SparkSession, location: str) -> dict[str, str]:
    return dict(map(tuple, spark.sql(f"SHOW TBLPROPERTIES {_name(location)}").collect()))


def end_statistics(spark: SparkSession, location: str, journal: Journal) -> None:
    """For a table that was made with them. A number that its owner has chosen stands."""
    try:
        if _fits_in_sql(location) and STATISTICS not in properties_of(spark, location):
            spark.sql(f"ALTER TABLE {_name(location)} SET {as_sql({STATISTICS: '0'})}")
    except Exception as error:
        if "changed" not in condition(error).lower():  # otherwise another run was first
            journal.warn(
                f"The log of {redacted(location)} may keep some ids and values ({condition(error)}). "
                f"Have its owner set the table property {STATISTICS} to 0."
            )


def vacuum(spark: SparkSession, location: str, journal: Journal) -> None:
    """Delete the files that left the table longer ago than it retains them, which is a week by default.

    VACUUM would delete any other old file in the table's folder too, so it is first asked what it would take.
    In doubt, LITE takes only the files that the log names. That needs Delta 3.3, and may fail on a trimmed log.
    """
    stay = f"The old files of {redacted(location)} stay"
    if not _fits_in_sql(location):
        return journal.warn(f"{stay}, as its path cannot safely be put into SQL. Run VACUUM on it yourself.")
    try:
        if not (doomed := [row[0] for row in spark.sql(f"VACUUM {_name(location)} DRY RUN").collect()]):
            return
        kind = "" if _takes_only_delta_files(spark, location, doomed) else "LITE"
        spark.sql(f"VACUUM {_name(location)} {kind}").collect()
    except Exception as error:
        journal.warn(f"{stay} ({condition(error)}). Move any other files out of its folder, and run VACUUM on it.")


def _takes_only_delta_files(spark: SparkSession, location: str, doomed: list[str]) -> bool:
    """A managed table's folder is the catalog's. Where the list was cut off, only a local folder can be checked."""
    if is_catalog_name(location) and spark.catalog.getTable(location).tableType == "MANAGED":
        return True
    if len(doomed) < MAX_LISTED:
        depth = len(_folders(spark.sql(f"DESCRIBE DETAIL {_name(location)}").collect()[0]["location"]))
        return all(DELTA_ENTRY.fullmatch(name) for path in doomed for name in _folders(path)[depth:])
    if (folder := local_path(location)) is None:
        return False
    entries = (path.relative_to(folder).parts for path in folder.rglob("*"))
    return all(DELTA_ENTRY.fullmatch(parts[-1]) or any(map(_HIDDEN.fullmatch, parts)) for parts in entries)


def erase(spark: SparkSession, table: str) -> None:
    """Delete the rows and the files of a catalog's table that retains nothing."""
    spark.sql(f"DELETE FROM {table}").collect()
    spark.sql(f"VACUUM {table}").collect()


def _fits_in_sql(location: str) -> bool:
    """A credential would stay in the query history, and Spark would read a variable's value into ${...}."""
    return redacted(location) == location and "${" not in location


def _name(location: str) -> str:
    return location if is_catalog_name(location) else f"delta.`{for_spark(location).replace('`', '``')}`"


def _folders(path: str) -> list[str]:
    return [name for name in path.split("/") if name]
