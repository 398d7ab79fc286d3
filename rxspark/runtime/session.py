"""Getting a Spark session with Delta: the caller's, spark-submit's, or an embedded local one."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata, util
from pathlib import Path
from typing import TYPE_CHECKING

from rxspark.errors import SetupError
from rxspark.runtime.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from rxspark.config import SparkSettings

DELTA_CONF = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
# Delta's Maven package depends on these too, but Spark ships them.
SHIPPED_WITH_SPARK = (
    "org.apache.hadoop:hadoop-client-runtime",
    "org.apache.parquet:parquet-hadoop",
    "org.apache.logging.log4j:log4j-core",
    "org.apache.logging.log4j:log4j-api",
    "org.apache.logging.log4j:log4j-slf4j2-impl",
    "org.slf4j:slf4j-api",
    "org.roaringbitmap:RoaringBitmap",
    "com.fasterxml.jackson.core:jackson-annotations",
    "com.fasterxml.jackson.core:jackson-core",
    "com.fasterxml.jackson.core:jackson-databind",
)
LOGS_KEPT = 50


def require_spark() -> None:
    if util.find_spec("pyspark") is None:
        raise SetupError('Spark is not installed. In the rxspark checkout, run: pip install ".[spark]"')


def delta_package() -> str:
    """The Maven coordinates of the Delta that goes with the installed pyspark and delta-spark."""
    import pyspark

    try:
        delta = metadata.version("delta-spark")
    except metadata.PackageNotFoundError:
        raise SetupError('Delta is not installed. In the rxspark checkout, run: pip install ".[spark]"') from None
    major, minor = pyspark.__version__.split(".")[:2]
    if major == "3":
        return f"io.delta:delta-spark_2.12:{delta}"
    line = "" if delta.startswith("4.0.") else f"_{major}.{minor}"
    return f"io.delta:delta-spark{line}_2.13:{delta}"


def cache_folder() -> Path:
    """Where Delta's jars and Spark's logs are kept."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rxspark"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot make {folder}: {error.strerror}. Point XDG_CACHE_HOME elsewhere.") from None
    return folder


@contextmanager
def open_session(settings: SparkSettings, catalog: bool = False) -> Iterator[tuple[SparkSession, Path | None]]:
    """A session, and its log file if it is embedded. A session that was already there is left as it is.

    `catalog` gives an embedded session a Hive metastore, so that table names outlive the process.
    """
    require_spark()
    from pyspark.sql import SparkSession

    if active := _active():
        yield active, None
    elif {"DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE"} & os.environ.keys():
        yield SparkSession.builder.getOrCreate(), None
    elif "PYSPARK_GATEWAY_PORT" in os.environ:
        with _submitted(settings) as spark:
            yield spark, None
    else:
        log_file = Path(settings.log_file) if settings.log_file else _new_log_file()
        with _embedded(settings, catalog, log_file) as spark:
            yield spark, log_file


def _active() -> SparkSession | None:
    """This thread's session, or else one that another thread has started."""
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
    """Spark's and Delta's defaults of 200 and 50 partitions are sized for clusters."""
    return {
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def _submitted(settings: SparkSettings) -> SparkSession:
    """spark-submit has started the JVM. Its settings stand, and only what they leave open is filled in."""
    from pyspark import SparkConf, SparkContext

    SparkContext._ensure_initialized()
    given = dict(SparkConf().getAll())
    defaults = DELTA_CONF | {"spark.log.level": "ERROR"}
    if given.get("spark.master", "local").startswith("local"):
        defaults |= _small_job_conf(_cores())
    return _start({key: value for key, value in (defaults | settings.conf).items() if key not in given})


@contextmanager
def _embedded(settings: SparkSettings, catalog: bool, log_file: Path) -> Iterator[SparkSession]:
    from pyspark import SparkContext

    _require_java()
    cores = settings.cores or _cores()
    conf = {
        **DELTA_CONF,
        **_small_job_conf(cores),
        "spark.master": f"local[{cores}]",
        "spark.driver.memory": settings.memory or f"{max(1024, memory_bytes() // 2 >> 20)}m",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.catalogImplementation": "hive" if catalog else "in-memory",
        "spark.sql.maxPlanStringLength": "10000",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
    }
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    os.environ["PYSPARK_PYTHON"] = sys.executable
    with ExitStack() as stack:
        conf["spark.driver.extraClassPath"] = str(_delta_jars(settings, log_file) / "*")
        with deferred_interrupts():  # a JVM that is abandoned while it starts never ends
            try:
                with _output_to(log_file):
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


def _delta_jars(settings: SparkSettings, log_file: Path) -> Path:
    """A folder of Delta's jars: the user's, or one that is filled from Maven once."""
    if given := settings.jars or os.environ.get("RXSPARK_JARS"):
        if not any(Path(given).glob("*delta-spark*.jar")):
            raise SetupError(f"{given} (spark.jars) has no delta-spark jar. It needs those of {delta_package()}.")
        return Path(given).absolute()

    folder = cache_folder() / "jars" / delta_package().replace(":", "-")
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _download(Path(scratch), settings.repository or os.environ.get("RXSPARK_REPOSITORY"), log_file)
            try:
                (Path(scratch) / "jars").rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another process got there first
                    raise
    return folder


def _download(scratch: Path, repository: str | None, log_file: Path) -> None:
    """Have spark-submit resolve Delta for an empty job."""
    from pyspark.find_spark_home import _find_spark_home

    (scratch / "empty.py").touch()
    command = [
        str(Path(_find_spark_home()) / "bin" / ("spark-submit.cmd" if os.name == "nt" else "spark-submit")),
        *("--master", "local", "--conf", f"spark.jars.ivy={scratch}", "--packages", delta_package()),
        *("--exclude-packages", ",".join(SHIPPED_WITH_SPARK)),
        str(scratch / "empty.py"),
    ]
    # This variable replaces Maven Central, where --repositories would only be tried after it.
    environment = os.environ | ({"DEFAULT_ARTIFACT_REPOSITORY": repository} if repository else {})
    with _output_to(log_file):
        failed = subprocess.run(command, env=environment, check=False).returncode
    if failed:
        raise SetupError(
            f"Could not download {delta_package()}. Set spark.repository to a Maven mirror, or spark.jars to "
            f"a folder of Delta's jars (or RXSPARK_REPOSITORY, RXSPARK_JARS). See {log_file}"
        )


def _require_java() -> None:
    import pyspark

    least = 8 if pyspark.__version__.startswith("3.") else 17
    cure = f"Install Java {least} or later, and put it on PATH or point JAVA_HOME at it."
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=str(Path(home) / "bin") if home else None)
    if java is None:
        raise SetupError(f"Spark needs Java, and there is none {'in JAVA_HOME' if home else 'on PATH'}. {cure}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr)
    if answer.returncode or (version and int(version[1]) < least):
        raise SetupError(f"Spark cannot use {java}, which {'is too old' if version else 'does not run'}. {cure}")


@contextmanager
def _output_to(log_file: Path) -> Iterator[None]:
    """Processes started within this block write to the log for as long as they live."""
    sys.stdout.flush()
    sys.stderr.flush()
    log_file.parent.mkdir(parents=True, exist_ok=True)
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        with log_file.open("ab") as log:
            for stream in saved:
                os.dup2(log.fileno(), stream)
        yield
    finally:
        for stream, original in saved.items():
            os.dup2(original, stream)
            os.close(original)


def _new_log_file() -> Path:
    folder = cache_folder() / "logs"
    folder.mkdir(mode=0o700, exist_ok=True)
    for old in sorted(folder.glob("spark-*.log"))[:-LOGS_KEPT]:
        old.unlink(missing_ok=True)
    return folder / f"spark-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}.log"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory_bytes() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 8 << 30]
    for limit in map(Path, ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            sizes.append(int(text))
    return min(sizes)
