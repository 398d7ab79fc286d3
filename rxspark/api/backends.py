"""Choosing the backend for a DataFrame, and a session to store with. Spark is imported only where it is needed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa

from rxspark.config import Config, SparkSettings
from rxspark.config.locations import is_catalog_name, resolve
from rxspark.errors import InputError
from rxspark.intake.cleaning.cleaner import VISITS
from rxspark.intake.tables.pandas_table import PandasTable
from rxspark.intake.tables.table import Table
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.data.visits import Visits
from rxspark.runtime.journal import Journal
from rxspark.runtime.session import open_session
from rxspark.runtime.translation import unwrapped_errors
from rxspark.storage.tracking import require_mlflow

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from rxspark.storage.output import Store

Output = str | PathLike[str]
LABEL = "the DataFrame"


def as_table(visits: Rows, config: Config) -> Table:
    if isinstance(visits, pd.DataFrame):
        columns = config.columns
        ids = columns.visit_id, columns.patient_id, columns.visit_date, *columns.features
        return PandasTable.from_frame(visits, LABEL, config.csv.date_order, wanted=ids)
    if not hasattr(visits, "sparkSession"):
        kind = f"{type(visits).__module__.partition('.')[0]}.{type(visits).__name__}".removeprefix("builtins.")
        raise InputError(f"Visits must be a pandas or a Spark DataFrame, not {kind}. Convert them to one.")
    from rxspark.engine.spark_table import SparkTable

    return SparkTable.from_frame(visits, LABEL, config.csv.date_order)


def session_of(rows: Rows) -> SparkSession | None:
    return None if isinstance(rows, pd.DataFrame) else rows.sparkSession


def backend_for(rows: Rows) -> Backend:
    if isinstance(rows, pd.DataFrame | pa.Table):
        return InMemory()
    from rxspark.engine.on_spark import OnSpark

    return OnSpark()


def handed_over(visits: Visits, spark: SparkSession) -> Visits:
    """Visits that were cleaned in this process, for the rest to be done on Spark."""
    from rxspark.engine.caching import materialise
    from rxspark.engine.transfer import to_spark

    frame = materialise(to_spark(spark, visits.frame, VISITS))
    return replace(visits, backend=backend_for(frame), frame=frame)


@contextmanager
def working(spark: SparkSession | None, config: Config, journal: Journal) -> Iterator[None]:
    """Make sure that a session can do the work, and say where its scratch tables go if it cannot cache."""
    require_mlflow(config)
    if spark is None:
        yield
        return
    from rxspark.engine.caching import scratch_in

    with checked(spark), scratch_in(config.scratch, journal):
        yield


@contextmanager
def checked(spark: SparkSession | None) -> Iterator[None]:
    """The executors have rxspark, and what it raises there is raised here as itself."""
    if spark is not None:
        from rxspark.engine.executors import check_executors

        check_executors(spark)
    with unwrapped_errors():
        yield


@contextmanager
def opened(spark: Any, output: Output, settings: SparkSettings | None = None) -> Iterator[Store]:
    """An output, on the given session or else on the active one. If there is none, one runs until the block ends."""
    with ExitStack() as stack:
        if spark is None:
            catalog = is_catalog_name(resolve(fspath(output)))
            spark, _ = stack.enter_context(open_session(settings or SparkSettings(), catalog))
        from rxspark.storage.output import Store

        with unwrapped_errors():
            yield Store(spark, output)
