"""The properties of the Delta tables that rxspark makes, and clearing away their old files."""

from collections.abc import Mapping

from pyspark.sql import SparkSession

from rxspark.config.locations import for_spark, is_catalog_name, redacted
from rxspark.runtime.journal import Journal
from rxspark.runtime.translation import condition

STATISTICS = "delta.dataSkippingNumIndexedCols"
FILE_RETENTION = "delta.deletedFileRetentionDuration"
PROPERTIES = {
    # Otherwise the log has each file's least and greatest ids and features, and keeps them after the rows have gone.
    STATISTICS: "0",
    # A workspace may turn these two on by default, and other readers of Delta then cannot open the table.
    "delta.enableDeletionVectors": "false",
    "delta.checkpointPolicy": "classic",
}


def as_sql(properties: Mapping[str, str]) -> str:
    return "TBLPROPERTIES (" + ", ".join(f"'{key}' = '{value}'" for key, value in properties.items()) + ")"


def properties_of(spark: SparkSession, location: str) -> dict[str, str]:
    return dict(map(tuple, spark.sql(f"SHOW TBLPROPERTIES {_name(location)}").collect()))


def end_statistics(spark: SparkSession, location: str, journal: Journal) -> None:
    """For a table that was made with them. A number that its owner has chosen stands."""
    try:
        if STATISTICS not in properties_of(spark, location):
            spark.sql(f"ALTER TABLE {_name(location)} SET {as_sql({STATISTICS: '0'})}")
    except Exception as error:
        if "Changed" not in condition(error) and "CHANGED" not in condition(error):  # another run was first
            journal.warn(
                f"The log of {redacted(location)} keeps some ids and values, and this cannot be turned off from here "
                f"({condition(error)}). Have its owner set the table property {STATISTICS} to 0."
            )


def vacuum(spark: SparkSession, location: str, journal: Journal) -> None:
    """Delete the files that left the table longer ago than it retains them, which is a week by default."""
    try:
        spark.sql(f"VACUUM {_name(location)}").collect()
    except Exception as error:
        journal.warn(f"The old files of {redacted(location)} stay ({condition(error)}). Have its owner run VACUUM.")


def erase(spark: SparkSession, table: str) -> None:
    """Delete the rows and the files of a catalog's table that retains nothing."""
    spark.sql(f"DELETE FROM {table}").collect()
    spark.sql(f"VACUUM {table}").collect()


def _name(location: str) -> str:
    if is_catalog_name(location):
        return location
    if "${" in location:
        raise ValueError("Spark would read a variable's value into this path")
    return f"delta.`{for_spark(location).replace('`', '``')}`"
