"""Naming the tables that stand in for a cache, and removing them. A local folder needs no session."""

from __future__ import annotations

import re
import shutil
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

from rxspark.config.locations import for_spark, is_catalog_name, local_path
from rxspark.engine.delta_tables import erase
from rxspark.engine.destinations import settled

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A scratch table's name holds the second in which it was made.
_NAME = re.compile(r"rxspark_scratch_(\d+)_[0-9a-f]{12}")


def new_name() -> str:
    return f"rxspark_scratch_{int(time.time())}_{uuid.uuid4().hex[:12]}"


def remove_stale(spark: SparkSession | None, location: str, seconds: float) -> None:
    """Remove the scratch tables that killed runs have left in a schema or a local folder."""
    if is_catalog_name(location := settled(spark, location)) and spark:
        names = [table.name for table in spark.catalog.listTables(location)]
    else:
        names = (
            [entry.name for entry in folder.iterdir()] if (folder := local_path(location)) and folder.is_dir() else []
        )
    for match in filter(None, map(_NAME.fullmatch, names)):
        if int(match[1]) < time.time() - seconds:
            drop(spark, location, match[0])


def drop(spark: SparkSession | None, location: str, name: str) -> None:
    if is_catalog_name(location) and spark:
        # Spark's own catalog deletes a dropped table's files. Unity Catalog keeps them for UNDROP.
        if not location.replace("`", "").startswith("spark_catalog."):
            with suppress(Exception):  # the table must be dropped all the same
                erase(spark, f"{location}.{name}")
        spark.sql(f"DROP TABLE IF EXISTS {location}.{name}")
    elif (folder := local_path(location)) and (folder / name).exists():
        shutil.rmtree(folder / name)
    elif spark:
        spark.range(0).write.mode("overwrite").parquet(for_spark(f"{location.rstrip('/')}/{name}"))
