"""Writing a cohort's visits to the configured input, without ever replacing someone else's data by accident."""

from pyspark.sql import DataFrame, SparkSession

from rxspark.config.definition import VISIT_COLUMNS
from rxspark.config.locations import for_spark, is_catalog_name, local_path, redacted
from rxspark.errors import StorageError
from rxspark.runtime.translation import condition, explained
from rxspark.storage.folders import files_under
from rxspark.storage.inputs import delta_or_none

_CURE = "`cohort` writes a Delta table there. Check the name and your rights to it."


def check_replaceable(spark: SparkSession, location: str, overwrite: bool) -> None:
    path, label = local_path(location), redacted(location)
    in_the_way = StorageError(f"The input {label} is in the way: `cohort` writes a Delta table there. Choose another.")
    if path and path.exists() and not (path / "_delta_log").exists() and (path.is_file() or any(path.iterdir())):
        raise in_the_way
    with explained(StorageError, f"Cannot use the input {label}", _CURE):
        if is_catalog_name(location):
            table = spark.table(location) if spark.catalog.tableExists(location) else None
        else:
            table = delta_or_none(spark, location)
            if table is None and path is None and _holds_files(spark, location):
                raise in_the_way
    if table is not None and tuple(table.columns[: len(VISIT_COLUMNS)]) != VISIT_COLUMNS and not overwrite:
        raise StorageError(
            f"The input {label} holds a table that `cohort` did not make. Choose another, or pass --overwrite."
        )


def _holds_files(spark: SparkSession, uri: str) -> bool:
    try:
        return not files_under(spark, uri).isEmpty()
    except Exception as error:
        if condition(error) != "PATH_NOT_FOUND":
            raise
        return False


def write_visits(visits: DataFrame, location: str) -> None:
    """In one commit, so that a reader sees the old visits or the new ones."""
    writer = visits.write.format("delta").mode("overwrite").option("overwriteSchema", True)
    with explained(StorageError, f"Cannot write the input {redacted(location)}", _CURE):
        if is_catalog_name(location):
            writer.saveAsTable(location)
        else:
            writer.save(for_spark(location))
