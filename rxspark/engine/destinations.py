"""Deciding where tables will be written: in a catalog or in a folder, and whether Spark can write there."""

from __future__ import annotations

from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING

from rxspark.config.locations import Undecided, local_path, on_databricks, resolve
from rxspark.errors import StorageError
from rxspark.runtime.journal import Journal

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

WORKSPACE = Path("/Workspace")


def settled(spark: SparkSession | None, given: str | PathLike[str], table: bool = False) -> str:
    """Resolve the place of a schema, or of one `table`. It stays `Undecided` if a new folder is all that it can be."""
    location = resolve(fspath(given))
    if not isinstance(location, Undecided):
        return location
    if Path(location).exists() or not isinstance(given, str):
        return str(location)
    if spark is None:
        return location
    first = location.parts[0]
    in_schema = table and len(location.parts) == 2
    return location.name if (_has_schema if in_schema else _has_catalog)(spark, first) else location


def check_writable(location: str, journal: Journal) -> None:
    """Refuse a settled location that Spark cannot write to, and warn if a folder may not be what was meant."""
    refuse_workspace(location)
    if (path := local_path(location)) and path.name[:1] == path.name[-1:] == "`" and not path.exists():
        journal.warn(f"{path} is taken as a folder. A name in a catalog has two or three parts, such as main.rx.")
    if isinstance(location, Undecided) and not location.is_numbered:
        given = ".".join(location.parts)
        journal.warn(
            f"{given} is taken as the folder {location}, because there is no such catalog or schema. "
            f"If you meant a folder, write ./{given}. Otherwise check the name, or write {location.name}."
        )


def refuse_workspace(location: str) -> None:
    path = local_path(location)
    if on_databricks() and path and path.is_relative_to(WORKSPACE):
        raise StorageError(
            f"{path} is in the Databricks workspace, where Spark cannot write tables. "
            "Give the name of a catalog and a schema that exist, such as main.rx, or a path under /Volumes."
        )


def _has_catalog(spark: SparkSession, name: str) -> bool:
    """Spark lists a configured catalog only after its first use."""
    with suppress(Exception):  # serverless compute refuses to be asked for most settings
        if spark.conf.get(f"spark.sql.catalog.{name}", None):
            return True
    return name.lower() in (row[0].lower() for row in spark.sql("SHOW CATALOGS").collect())


def _has_schema(spark: SparkSession, name: str) -> bool:
    return name.lower() in (row[0].strip("`").lower() for row in spark.sql("SHOW SCHEMAS").collect())
