"""Using the cores that an embedded session leaves idle at its start."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import SparkSession

from rxspark.config.locations import for_spark


@contextmanager
def warming() -> Iterator[Callable[[SparkSession], None]]:
    """For a block that starts a session and ends it. Call what this gives as soon as the session is there.

    Meanwhile another process compiles the inner loops, so that each worker need not.
    """
    command, nowhere = [sys.executable, "-m", "rxspark.method.first_use"], subprocess.DEVNULL
    with (
        tempfile.TemporaryDirectory(prefix="rxspark-", ignore_cleanup_errors=True) as folder,
        subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process,
    ):
        try:
            yield lambda spark: threading.Thread(target=_rehearse, args=(spark, folder), daemon=True).start()
        finally:
            process.kill()


def _rehearse(spark: SparkSession, folder: str) -> None:
    """Take one made-up row through Python and into a Delta table, so that all they need is loaded."""
    with suppress(Exception):  # the job itself will meet any fault, or has ended
        rows = spark.range(1, numPartitions=1).selectExpr("id", "id AS part")
        rows.groupBy("part").applyInPandas(lambda batch: batch, rows.schema).collect()
        writer = rows.write.option("replaceWhere", "part = 0")
        writer.save(for_spark(folder), format="delta", mode="overwrite", partitionBy="part")
