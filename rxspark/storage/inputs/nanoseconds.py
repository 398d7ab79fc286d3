"""Reading Parquet with times in nanoseconds, which pandas writes and Spark refuses.

Spark's switch for it is a setting of the whole session, which may be the user's. So the executors read these files with
Arrow, one whole file at a time.
"""

import pickle

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from rxspark.engine.cluster import RESULT, as_result, unpacked
from rxspark.engine.executors import check_executors
from rxspark.engine.transfer import Batches
from rxspark.intake.tables.table import aliases

ROWS_PER_BATCH = 10_000
_FILE_COLUMNS = ("path", "modificationTime", "length", "content")


def read_with_arrow(spark: SparkSession, location: str) -> DataFrame:
    """Files may differ in their columns. Those named by folders, as in `year=2024`, come last."""
    check_executors(spark)
    files = spark.read.format("binaryFile").load(location)
    in_folders = [name for name in files.columns if name not in _FILE_COLUMNS]

    def schemas(batches: Batches) -> Batches:
        for batch in batches:
            for content in batch["content"]:
                stored = pq.read_schema(pa.BufferReader(content.as_buffer()))
                yield as_result(pickle.dumps(pa.schema((field.name, _for_spark(field.type)) for field in stored)))

    merged = pa.unify_schemas(
        unpacked(files.select("content").mapInArrow(schemas, RESULT)), promote_options="permissive"
    )
    types = [*merged.types, *[pa.string()] * len(in_folders)]
    schema = pa.schema(zip(aliases(len(types)), types, strict=True))

    def rows(batches: Batches) -> Batches:
        for batch in batches:
            for content, *places in zip(*batch.columns, strict=True):
                for part in pq.ParquetFile(pa.BufferReader(content.as_buffer())).iter_batches(ROWS_PER_BATCH):
                    columns = [_column(part, field) for field in merged]
                    columns += [pa.array([place.as_py()] * len(part), pa.string()) for place in places]
                    yield pa.RecordBatch.from_arrays(columns, schema=schema)

    needed = files.select("content", *(files[f"`{name}`"].cast("string") for name in in_folders))
    return needed.mapInArrow(rows, from_arrow_schema(schema, True)).toDF(*merged.names, *in_folders)


def _for_spark(stored: pa.DataType) -> pa.DataType:
    """A nested column cannot be used, so only its name and its kind are kept."""
    if pa.types.is_dictionary(stored):
        return _for_spark(stored.value_type)
    if pa.types.is_timestamp(stored):
        return pa.timestamp("us", stored.tz and "UTC")
    if pa.types.is_nested(stored) or isinstance(stored, pa.BaseExtensionType) or "binary" in str(stored):
        return pa.list_(pa.string())
    if pa.types.is_duration(stored) or (pa.types.is_integer(stored) and stored != pa.uint64()):
        return pa.int64()
    is_plain = stored in (pa.float32(), pa.float64(), pa.bool_(), pa.date32()) or pa.types.is_decimal128(stored)
    return stored if is_plain else pa.string()


def _column(part: pa.RecordBatch, field: pa.Field) -> pa.Array:
    if field.name not in part.schema.names or pa.types.is_nested(field.type):
        return pa.nulls(len(part), field.type)
    return part[field.name].cast(field.type, safe=False)
