"""Moving rows between pandas and Spark, in Arrow's format whatever the session's settings are."""

from collections.abc import Iterator, Mapping, Sequence
from math import ceil
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyspark
from pyspark.sql import DataFrame, SparkSession

from rxspark.engine.cluster import RESULT, as_result
from rxspark.procedure.backend.batches import column_types

# Rows go to Spark in pieces of about this size, far below the 128 MiB of a Spark Connect message.
PIECE_BYTES = 4 << 20
# So many can be part of a query's plan.
FEW_PIECES = 8
SLICE_BYTES = 16 << 20
_TYPES = {
    "string": pa.string(),
    "double": pa.float64(),
    "int": pa.int32(),
    "long": pa.int64(),
    "boolean": pa.bool_(),
    "binary": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us", "UTC"),
}

Batches: TypeAlias = Iterator[pa.RecordBatch]


def in_slices(batches: Batches) -> Batches:
    """Spark counts a batch in rows, however wide they are, and a step holds several copies of it. No slice is empty."""
    for batch in filter(len, batches):
        step = ceil(len(batch) / ceil((batch.nbytes + 1) / SLICE_BYTES))
        yield from (batch.slice(start, step) for start in range(0, len(batch), step))


def as_arrow(rows: pd.DataFrame | Mapping[str, Any], schema: str) -> pa.RecordBatch:
    """NaN becomes null, as does a column that a mapping lacks. A matrix may stand for a column of arrays."""
    types = {name: _arrow_type(kind) for name, kind in column_types(schema).items()}

    def column(name: str) -> pa.Array:
        values = rows[name].to_numpy() if isinstance(rows, pd.DataFrame) else rows[name]
        if isinstance(values, np.ndarray) and values.ndim == 2:
            starts = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
            return pa.ListArray.from_arrays(starts, pa.array(values.ravel(), types[name].value_type, from_pandas=True))
        return values if isinstance(values, pa.Array) else pa.array(values, types[name], from_pandas=True)

    given = {name: column(name) for name in types if name in rows or isinstance(rows, pd.DataFrame)}
    size = len(next(iter(given.values())))
    return pa.RecordBatch.from_pydict(
        {name: given[name] if name in given else pa.nulls(size, kind) for name, kind in types.items()}
    )


def _arrow_type(kind: str) -> pa.DataType:
    return _TYPES.get(kind) or pa.list_(_arrow_type(kind.removeprefix("array<").removesuffix(">")))


def from_rows(spark: SparkSession, rows: Sequence[Sequence[Any]], schema: str) -> DataFrame:
    """A few rows from the driver. As an Arrow table, which Spark takes from version 4, they need no Python worker."""
    if not rows or pyspark.__version__.startswith("3."):
        return spark.createDataFrame(rows, schema)
    types = column_types(schema)
    columns = (
        pa.array(cells, _arrow_type(kind)) for cells, kind in zip(zip(*rows, strict=True), types.values(), strict=True)
    )
    return spark.createDataFrame(pa.table(dict(zip(types, columns, strict=True))), schema)


def to_spark(spark: SparkSession, rows: pd.DataFrame, schema: str) -> DataFrame:
    def unpack(batches: Batches) -> Batches:
        for batch in batches:
            for piece in batch["result"].to_pylist():
                yield from pa.ipc.open_stream(piece)

    step = max(1, PIECE_BYTES * min(len(rows), 100) // max(1, as_arrow(rows.head(100), schema).nbytes))
    pieces = [(_serialised(as_arrow(rows.iloc[start : start + step], schema)),) for start in range(0, len(rows), step)]
    sent = from_rows(spark, pieces, RESULT) if len(pieces) <= FEW_PIECES else spark.createDataFrame(pieces, RESULT)
    return sent.mapInArrow(unpack, schema)


def to_pandas(rows: DataFrame) -> pd.DataFrame:
    pieces = rows.mapInArrow(lambda batches: (as_result(_serialised(batch)) for batch in batches), RESULT).collect()
    tables = [pa.ipc.open_stream(piece.result).read_all() for piece in pieces]
    return pa.concat_tables(tables).to_pandas() if tables else pd.DataFrame(columns=rows.columns)


def _serialised(batch: pa.RecordBatch) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as stream:
        stream.write_batch(batch)
    return sink.getvalue().to_pybytes()
