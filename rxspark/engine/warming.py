"""Using the cores that an embedded session leaves idle at its start."""

import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark.sql import SparkSession

from rxspark.config.locations import for_spark


@contextmanager
def compiling() -> Iterator[None]:
    """Have another process compile the inner loops meanwhile, so that each worker need not."""
    command, nowhere = [sys.executable, "-m", "rxspark.method.first_use"], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:
        try:
            yield
        finally:
            process.kill()


@contextmanager
def rehearsing(spark: SparkSession) -> Iterator[None]:
    """Meanwhile, take one made-up row through Python and into a Delta table, so that all they need is loaded."""

    def rehearse(folder: str) -> None:
        with suppress(Exception):  # the job itself will meet any fault, or has ended
            rows = spark.range(1, numPartitions=1).selectExpr("id", "id AS part")
            rows.groupBy("part").applyInPandas(lambda own: own, rows.schema).collect()
            writer = rows.write.option("replaceWhere", "part = 0")
            writer.save(for_spark(folder), format="delta", mode="overwrite", partitionBy="part")

    with tempfile.TemporaryDirectory(prefix="rxspark-", ignore_cleanup_errors=True) as folder:
        threading.Thread(target=rehearse, args=(folder,), name="rxspark-rehearsal", daemon=True).start()
        yield
