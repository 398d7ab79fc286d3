"""Getting a Spark session with Delta: the caller's, spark-submit's, or an embedded local one."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rxspark.errors import SetupError
from rxspark.runtime.engines import require_spark
from rxspark.runtime.interrupts import deferred_interrupts
from rxspark.runtime.java import class_path, java_options, new_log_file, output_to
from rxspark.runtime.java_home import require_java
from rxspark.runtime.machine import available_cores, memory_bytes
from rxspark.runtime.sockets import unix_socket_conf

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from rxspark.config import SparkSettings

DELTA_CONF = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_PROVIDED = {"DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE"}
# On little data, these cost more than they save.
SHORT_JOB_CONF = dict.fromkeys(
    ("spark.sql.codegen.wholeStage", "spark.sql.adaptive.enabled", "spark.sql.inMemoryColumnarStorage.compressed"),
    "false",
)


@contextmanager
def open_session(
    settings: SparkSettings, catalog: bool = False, short: bool = False
) -> Iterator[tuple[SparkSession, Path | None]]:
    """A session, and its log file if it is embedded. A session that was already there is left as it is.

    `catalog` gives an embedded session a Hive metastore, so that table names outlive the process. `short` tunes
    it for a job on little data.
    """
    require_spark()
    from pyspark.sql import SparkSession

    if would_embed():
        log_file = Path(settings.log_file) if settings.log_file else new_log_file()
        with _embedded(settings, catalog, short, log_file) as spark:
            yield spark, log_file
    elif (active := _active()) or _PROVIDED & os.environ.keys():
        yield active or SparkSession.builder.getOrCreate(), None
    else:
        with _submitted(settings) as spark:
            yield spark, None


def would_embed() -> bool:
    """Whether there is no session, and neither a platform nor spark-submit to give one."""
    return not (_active() or {*_PROVIDED, "PYSPARK_GATEWAY_PORT"} & os.environ.keys())


def _active() -> SparkSession | None:
    """This thread's session, or else one that another thread has started."""
    if "pyspark" not in sys.modules:
        return None
    from pyspark.errors import PySparkRuntimeError
    from pyspark.sql import SparkSession

    try:
        return SparkSession.getActiveSession() or SparkSession.active()
    except PySparkRuntimeError:
        return None


def _start(conf: dict[str, str]) -> SparkSession:
    from pyspark.sql import SparkSession

    return SparkSession.builder.appName("rxspark").config(map=dict(conf)).getOrCreate()


def _small_job_conf(cores: int) -> dict[str, str]:
    """The defaults of 200 partitions for a shuffle, 50 for Delta's log and 10,000 for VACUUM are for clusters."""
    return {
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": str(cores),
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def _submitted(settings: SparkSettings) -> SparkSession:
    """spark-submit has started the JVM. Its settings stand, and only what they leave open is filled in."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    given = dict(SparkConf().getAll())
    defaults = DELTA_CONF | {"spark.log.level": "ERROR"}
    if given.get("spark.master", "local").startswith("local"):
        defaults |= _small_job_conf(available_cores())
    return _start({key: value for key, value in (defaults | settings.conf).items() if key not in given})


@contextmanager
def _embedded(settings: SparkSettings, catalog: bool, short: bool, log_file: Path) -> Iterator[SparkSession]:
    from pyspark import SparkContext

    require_java()
    cores = settings.cores or available_cores()
    conf = {
        **DELTA_CONF,
        **_small_job_conf(cores),
        "spark.master": f"local[{cores}]",
        "spark.driver.memory": settings.memory or f"{max(1024, memory_bytes() // 2 >> 20)}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": java_options(short),
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.catalogImplementation": "hive" if catalog else "in-memory",
        "spark.sql.maxPlanStringLength": "1000",
        "spark.sql.codegen.cache.maxEntries": "1000",
        "spark.sql.ui.explainMode": "simple",
        "spark.sql.artifact.isolation.enabled": "false",  # or each query gets a class loader, and is compiled anew
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }
    if short:
        conf |= SHORT_JOB_CONF
    if sys.platform == "linux":  # elsewhere it is not safe to fork after loading NumPy
        conf["spark.python.daemon.module"] = "rxspark.engine.daemon"
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    with ExitStack() as stack:
        conf["spark.driver.extraClassPath"] = class_path(settings, log_file)
        conf |= stack.enter_context(unix_socket_conf((conf | settings.conf)["spark.master"]))
        with deferred_interrupts():  # a JVM that is abandoned while it starts never ends
            try:
                with output_to(log_file):
                    spark = _start(conf | settings.conf)
            except Exception as error:
                message = f"Spark did not start. Check spark.memory and spark.conf, and see {log_file}"
                raise SetupError(message) from error
            stack.callback(_end_jvm, SparkContext)
            stack.enter_context(spark)
        yield spark


def _end_jvm(context: type) -> None:
    """The JVM would otherwise live as long as this process, with this session's memory and class path."""
    gateway = context._gateway  # type: ignore[attr-defined]
    context._gateway = context._jvm = None  # type: ignore[attr-defined]
    gateway.shutdown()
    gateway.proc.stdin.close()
    gateway.proc.wait()
