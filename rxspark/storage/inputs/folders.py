"""Finding the tables in a folder, at a URI or in a catalog's schema, whatever the case of their names."""

import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from pyspark.sql import DataFrame, SparkSession

from rxspark.config import CsvSettings
from rxspark.config.locations import is_catalog_name, local_path, redacted
from rxspark.engine.spark_table import SparkTable
from rxspark.errors import InputError, quoted
from rxspark.runtime.translation import explained
from rxspark.storage.inputs.local_files import require_present
from rxspark.storage.inputs.on_spark import read_table

_ENTRY = re.compile(
    r"(\w+)(?:\.(?:csv|tsv|txt|parquet|pq|delta|xlsx|dta|sas7bdat|xpt|sav))?(?:\.gz|\.bz2)?", re.IGNORECASE
)


def tables_in(spark: SparkSession, location: str, settings: CsvSettings) -> dict[str, Callable[[], SparkTable]]:
    """What opens each table, by its name in lower case."""
    with explained(InputError, f"Cannot list {redacted(location)}", "Check cohort.source. For a folder, write ./name"):
        if is_catalog_name(location):
            entries = [table.name for table in spark.catalog.listTables(location) if not table.isTemporary]
        elif folder := local_path(location):
            require_present(location)
            entries = [entry.name for entry in folder.iterdir()]
        else:
            entries = remote_entries(spark, location)

    places = defaultdict(list)
    for match in filter(None, map(_ENTRY.fullmatch, sorted(entries))):
        places[match[1].lower()].append(match[0])

    def open_table(names: list[str]) -> SparkTable:
        if len(names) > 1:
            raise InputError(f"{redacted(location)} has {quoted(names)}, which name one table. Keep one of them.")
        place = f"{location}.{names[0]}" if is_catalog_name(location) else f"{location.rstrip('/')}/{names[0]}"
        return read_table(spark, place, settings)

    return {name: partial(open_table, names) for name, names in places.items()}


def files_under(spark: SparkSession, uri: str) -> DataFrame:
    """The `path` of each file. Spark lists them without reading them."""
    return spark.read.format("binaryFile").option("recursiveFileLookup", True).load(uri).select("path")


def remote_entries(spark: SparkSession, uri: str) -> list[str]:
    """The names directly under a URI."""
    paths = files_under(spark, uri)
    depth = len(re.sub(r"^[^/]*/+", "", uri).strip("/").split("/"))
    return sorted({re.sub(r"^[^/]*/+", "", row.path).split("/")[depth] for row in paths.toLocalIterator()})
