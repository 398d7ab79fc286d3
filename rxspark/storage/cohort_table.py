"""Writing a cohort's visits to the configured input, without ever replacing someone else's data by accident."""

from os import PathLike

from pyspark.sql import DataFrame, SparkSession

from rxspark.config.definition import VISIT_COLUMNS
from rxspark.config.locations import for_spark, is_catalog_name, local_path, redacted
from rxspark.engine.delta_tables import PROPERTIES, end_statistics, properties_of, vacuum
from rxspark.engine.destinations import check_writable, settled
from rxspark.errors import StorageError
from rxspark.runtime.translation import condition, explained
from rxspark.storage.inputs.folders import files_under
from rxspark.storage.inputs.on_spark import delta_or_none
from rxspark.storage.runs import Run

_CURE = "`cohort` writes a Delta table there. Check the name and your rights to it."


class CohortTable:
    """The place for a run's visits. Making one fails if they cannot go there."""

    def __init__(self, run: Run, location: str | PathLike[str]) -> None:
        assert run.store.spark
        self.run, self.spark = run, run.store.spark
        self.location = settled(self.spark, location, table=True)
        self.label = redacted(self.location)
        check_writable(self.location, run.journal)
        self.replaces = _holds_cohort(self.spark, self.location, run.overwrite)

    def write(self, visits: DataFrame) -> None:
        """In one commit, so that a reader sees the old visits or the new ones."""
        spark, journal, location = self.spark, self.run.journal, self.location
        writer = visits.write.format("delta").mode("overwrite").options(overwriteSchema=True, **PROPERTIES)
        with (
            journal.stage("Writing the visits"),
            explained(StorageError, f"Cannot write the input {self.label}", _CURE),
        ):
            if is_catalog_name(location):
                writer.options(**self._retention()).saveAsTable(location)
            else:
                if self.replaces:
                    end_statistics(spark, location, journal)
                writer.save(for_spark(location))
            if self.replaces:
                vacuum(spark, location, journal)

    def _retention(self) -> dict[str, str]:
        """How long the owner keeps old versions. Replacing a catalog's table would forget that."""
        properties = properties_of(self.spark, self.location) if self.replaces else {}
        return {key: value for key, value in properties.items() if key.endswith("RetentionDuration")}


def _holds_cohort(spark: SparkSession, location: str, overwrite: bool) -> bool:
    """Whether there is a table to replace. Anything else that is there is an error."""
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
    return table is not None


def _holds_files(spark: SparkSession, uri: str) -> bool:
    try:
        return not files_under(spark, uri).isEmpty()
    except Exception as error:
        if condition(error) != "PATH_NOT_FOUND":
            raise
        return False
