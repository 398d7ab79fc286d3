"""Reading a local file into this process, with the same cells that Spark would read."""

import csv
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from math import inf
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql.pandas.types import from_arrow_type

from rxspark.config import CsvSettings
from rxspark.config.locations import local_path, redacted
from rxspark.engine.spark_table import aliases, as_column_type
from rxspark.intake.tables.local_table import ArrowTable
from rxspark.intake.tables.pandas_table import TEXT
from rxspark.intake.tables.table import ColumnType
from rxspark.runtime.session import memory_bytes
from rxspark.storage.csv_files import require_decodable
from rxspark.storage.dialect import Dialect, inspect_files, read_rows
from rxspark.storage.inputs import LocalInput, reading

# A table is read here if the machine has this many bytes of memory for each cell, which is several times its needs.
BYTES_PER_CELL = 400
# The bytes of a usual cell in a CSV file, and of one that counts as a whole cell in memory.
USUAL_CELL, LONG_CELL = 4, 50
ROWS_AT_ONCE = 5_000
# Spark changes a carriage return within a cell, and takes a quote after a tab to open the cell. It ends a row at every
# line feed, unless the dialect has quoted line breaks.
_READ_OTHERWISE = r'\r|^[\x00-\x20]+"'


def read_in_process(location: str, settings: CsvSettings, max_cells: float = inf) -> ArrowTable | None:
    """None for what is left to Spark: a table that is not local, is too large, or has a form that only Spark knows."""
    if (path := local_path(location)) is None:
        return None
    max_cells = min(max_cells, memory_bytes() / BYTES_PER_CELL)
    table: ArrowTable | None
    with reading(path.name):
        if (source := LocalInput.at(path, settings)) is None:
            return None
        if source.cells is not None:
            columns = [pa.array(cells, pa.large_string(), from_pandas=True) for _, cells in source.cells.items()]
            table = _from_text(pa.table(columns, aliases(len(columns))), list(source.cells.columns), path.name)
        elif source.is_parquet:
            table = _parquet(path, source.files, max_cells)
        else:
            table = _csv(source.files, settings, path.name, max_cells)
    return table and replace(table, source=redacted(location), date_order=settings.date_order)


def _from_text(cells: pa.Table, names: list[str], label: str) -> ArrowTable:
    return ArrowTable(cells, names, label, types=[TEXT] * len(names))


def _within(batches: Iterable[pa.RecordBatch], max_cells: float) -> list[pa.RecordBatch] | None:
    """A file may unpack to any size, so it is measured as it is read. Long text counts by its bytes."""
    kept = []
    for batch in batches:
        if (max_cells := max_cells - max(batch.num_rows * batch.num_columns, batch.nbytes / LONG_CELL)) < 0:
            return None
        kept.append(batch)
    return kept


def _csv(files: list[Path], settings: CsvSettings, label: str, max_cells: float) -> ArrowTable | None:
    if sum(file.stat().st_size for file in files) > max_cells * USUAL_CELL:
        return None
    dialects = inspect_files(files, settings)
    header, malformed = dialects[0].layout.header, list[bool]()
    schema = pa.schema((name, pa.large_string()) for name in aliases(len(header)))

    def read(file: Path, dialect: Dialect) -> Iterator[pa.RecordBatch]:
        require_decodable(dialect)
        not_data, otherwise = dialect.layout.not_data, _READ_OTHERWISE + r"|\n" * (not dialect.quoted_line_breaks)
        rows = (row for row in read_rows(file, dialect) if dialect.layout.essence(row) not in not_data)
        while some := list(islice(rows, ROWS_AT_ONCE)):
            malformed.extend(len(row) != len(header) for row in some)
            cells = zip(*((row + [""] * (len(header) - len(row)))[: len(header)] for row in some), strict=True)
            batch = pa.record_batch([[cell or None for cell in column] for column in cells], schema=schema)
            surplus = pa.array([cell for row in some for cell in row[len(header) :]], pa.string())
            if any(pc.any(pc.match_substring_regex(column, otherwise)).as_py() for column in (*batch.columns, surplus)):
                raise csv.Error
            yield batch

    try:
        batches = _within(chain.from_iterable(map(read, files, dialects)), max_cells)
    except csv.Error:
        return None
    if batches is None:
        return None
    table = _from_text(pa.Table.from_batches(batches, schema), header, label)
    return replace(table, decimal=dialects[0].layout.decimal, malformed=np.array(malformed, bool))


def _parquet(path: Path, files: list[Path], max_cells: float) -> ArrowTable | None:
    """Spark is left to merge unlike parts, to take columns from folders' names, and to name a file's fault."""
    if any(path not in (file, file.parent) for file in files):
        return None
    try:
        footers = list(map(pq.read_metadata, files))
        if sum(footer.num_rows * footer.num_columns for footer in footers) > max_cells:
            return None
        if any(column.physical_type == "INT96" for footer in footers for column in footer.schema):  # a time with a zone
            return None
        parts = (batch for file in files for batch in pq.ParquetFile(file).iter_batches(ROWS_AT_ONCE))
        if not (batches := _within(parts, max_cells)):
            return None
        table = pa.Table.from_batches(batches)
        types = [as_column_type(from_arrow_type(kind, prefer_timestamp_ntz=True)) for kind in table.schema.types]
    except (pa.ArrowException, TypeError, OSError):
        return None
    if len({name.lower() for name in table.column_names}) < table.num_columns or not all(map(_is_plain, types)):
        return None
    return ArrowTable(
        pa.table(list(map(_decoded, table.columns)), aliases(len(types))), table.column_names, path.name, types=types
    )


def _is_plain(stored: ColumnType) -> bool:
    """The day of a time with a zone depends on the session's zone."""
    return stored.family in ("number", "boolean", "nested") or stored.name in ("string", "date", "timestamp_ntz")


def _decoded(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_timestamp(cells.type):
        written = cells.cast(pa.timestamp("us"), safe=False).cast(pa.string())
        return pc.utf8_rtrim(pc.utf8_rtrim(written, "0"), ".")  # as Spark writes the seconds
    return cells.cast(cells.type.value_type) if pa.types.is_dictionary(cells.type) else cells
