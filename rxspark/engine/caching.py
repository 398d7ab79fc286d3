"""Computing a frame once for all its uses: in Spark's cache or, where a session has none, in a scratch table."""

import atexit
import gc
import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config.locations import for_spark, is_catalog_name, redacted, without_globs
from rxspark.engine.delta_tables import FILE_RETENTION, PROPERTIES
from rxspark.engine.destinations import check_writable, settled
from rxspark.engine.scratch_tables import drop, new_name
from rxspark.errors import StorageError
from rxspark.runtime.journal import Journal
from rxspark.runtime.translation import explained


@dataclass
class _Scratch:
    """`tables` has those written so far, with their frames for as long as anything else refers to them."""

    location: str | None = None
    journal: Journal = field(default_factory=Journal)
    tables: dict[str, weakref.ref[DataFrame]] = field(default_factory=dict)


_scratch: ContextVar[_Scratch] = ContextVar("scratch")
# What releases each cache or table that is held, and the caches that are no longer referred to.
_held: dict[str, Callable[[], object]] = {}
_unused: list[str] = []


@contextmanager
def scratch_in(location: str | None, journal: Journal) -> Iterator[None]:
    """Within this block, a folder, URI or schema stands in for a cache that is refused.

    The tables whose frames outlive the block stay until the process ends: unlike a cache, a dropped table cannot be
    computed again for a frame that the user has derived from it.
    """
    token = _scratch.set(scratch := _Scratch(location, journal))
    try:
        yield
    finally:
        _scratch.reset(token)
        if scratch.tables:
            gc.collect()
        for name, frame in scratch.tables.items():
            if frame() is None:
                _release(name)


def materialise(frame: DataFrame, detach: bool = False) -> DataFrame:
    """The copy lasts while the returned object is referred to.

    `detach` also hides the frame's plan, which Spark would otherwise analyse again at each use.
    """
    # A finaliser can run in the middle of another call to the JVM, so it only notes what to release.
    with suppress(IndexError):  # another thread may take the last one first
        while True:
            _release(_unused.pop())
    name = new_name()
    # Spark finds a cache by its plan, and would serve old rows for a file that has changed since.
    # A mark makes each plan unique.
    marked = frame.withColumn("_mark", F.lit(name))
    try:
        _held[name] = marked.persist().unpersist
    except Exception as error:
        if not re.search("not.supported|unsupported|not.allowed", str(error), re.IGNORECASE):
            raise
        scratch = _scratch.get(_Scratch())
        scratch.tables[name] = weakref.ref(result := _stored(frame, name, scratch))
        return result
    result = detached(marked.drop("_mark")) if detach else marked.drop("_mark")
    weakref.finalize(result, _unused.append, name)
    return result


@contextmanager
def releasing() -> Iterator[None]:
    """Release at the end of this block whatever was materialised within it."""
    before = set(_held)
    try:
        yield
    finally:
        for name in set(_held) - before:
            _release(name)


def detached(frame: DataFrame) -> DataFrame:
    """The same rows without their plan. Unlike a checkpoint's, they survive the loss of an executor."""
    try:
        rows, session = frame._jdf, frame.sparkSession._jsparkSession
    except Exception:  # Spark Connect has no JVM to ask
        return frame
    return DataFrame(session.createDataFrame(rows.rdd(), rows.schema()), frame.sparkSession)


def _stored(frame: DataFrame, name: str, scratch: _Scratch) -> DataFrame:
    location, spark = scratch.location, frame.sparkSession
    if location is None:
        scratch.journal.warn(
            "This session cannot cache, so work is repeated and the input must not change meanwhile. "
            "Set output or spark.scratch to a place for scratch tables."
        )
        return frame
    check_writable(location := settled(spark, location), scratch.journal)
    _held[name] = partial(drop, spark, location, name)
    atexit.register(_release, name)
    with explained(StorageError, f"Cannot write a scratch table to {redacted(location)}", "See spark.scratch."):
        if is_catalog_name(location):
            if not spark.catalog.databaseExists(location):
                spark.sql(f"CREATE SCHEMA IF NOT EXISTS {location}")  # names only: see is_catalog_name
            writer = frame.write.format("delta").options(**PROPERTIES, **{FILE_RETENTION: "interval 0 hours"})
            writer.saveAsTable(f"{location}.{name}")
            return spark.table(f"{location}.{name}")
        # Parquet, because without the JVM there is no way to delete a Delta table's files at a URI.
        frame.write.parquet(path := for_spark(f"{location.rstrip('/')}/{name}"))
        return spark.read.schema(frame.schema).parquet(without_globs(path))


def _release(name: str) -> None:
    with suppress(Exception):  # it may be released already, or its session may have ended
        _held.pop(name)()
