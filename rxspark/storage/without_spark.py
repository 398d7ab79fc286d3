"""Reading a local file into this process, with the same cells that Spark would read."""

import csv
from dataclasses import replace
from itertools import islice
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
from rxspark.intake.held import ArrowTable
from rxspark.intake.pandas_table import TEXT
from rxspark.intake.table import ColumnType
from rxspark.runtime.session import memory_bytes
from rxspark.storage.csv_files import require_decodable
from rxspark.storage.dialect import inspect_files, read_rows
from rxspark.storage.inputs import LocalInput, reading

# A table is read here if the machine has this many bytes of memory for each cell, which is several times its needs.
BYTES_PER_CELL = 400
# The cells that a byte of CSV is taken to hold.
CELLS_PER_BYTE = {".gz": 2.0, ".bz2": 3.0}
ROWS_AT_ONCE = 5_000
# Spark changes a carriage return within a cell, and takes a quote after a tab to open the cell.
_READ_OTHERWISE = r'\r|^[\x00-\x20]+"'


def read_in_process(location: str, settings: CsvSettings, most_cells: float = inf) -> ArrowTable | None:
    """None for what is left to Spark: a table that is not local, is too large, or has a form that only Spark knows."""
    if (path := local_path(location)) is None:
        return None
    most_cells = min(most_cells, memory_bytes() / BYTES_PER_CELL)
    table: ArrowTable | None
    with reading(path.name):
        if (found := LocalInput.at(path, settings)) is None:
            return None
        if found.cells is not None:
            columns = [pa.array(cells, pa.large_string(), from_pandas=True) for _, cells in found.cells.items()]
            table = _of_text(pa.table(columns, aliases(len(columns))), list(found.cells.columns), path.name)
        elif found.is_parquet:
            table = _parquet(path, found.files, most_cells)
        else:
            table = _csv(found.files, settings, path.name, most_cells)
    return table and replace(table, source=redacted(location), date_order=settings.date_order)


def _of_text(cells: pa.Table, names: list[str], label: str) -> ArrowTable:
    return ArrowTable(cells, names, label, types=[TEXT] * len(names))


def _csv(files: list[Path], settings: CsvSettings, label: str, most_cells: float) -> ArrowTable | None:
    if sum(file.stat().st_size * CELLS_PER_BYTE.get(file.suffix, 0.4) for file in files) > most_cells:
        return None
    dialects = inspect_files(files, settings)
    header, malformed, batches = dialects[0].layout.header, [], []
    schema = pa.schema((name, pa.large_string()) for name in aliases(len(header)))
    for file, dialect in zip(files, dialects, strict=True):
        require_decodable(dialect)
        not_data = dialect.layout.not_data
        rows = (row for row in read_rows(file, dialect) if dialect.layout.essence(row) not in not_data)
        try:
            while some := list(islice(rows, ROWS_AT_ONCE)):
                malformed += [len(row) != len(header) for row in some]
                cells = zip(*((row + [""] * (len(header) - len(row)))[: len(header)] for row in some), strict=True)
                batches.append(pa.record_batch([[cell or None for cell in own] for own in cells], schema=schema))
        except csv.Error:
            return None
    table = _of_text(pa.Table.from_batches(batches, schema), header, label)
    if any(pc.any(pc.match_substring_regex(column, _READ_OTHERWISE)).as_py() for column in table.frame.columns):
        return None
    return replace(table, decimal=dialects[0].layout.decimal, malformed=np.array(malformed, bool))


def _parquet(path: Path, files: list[Path], most_cells: float) -> ArrowTable | None:
    """Spark is left to merge unlike parts, to take columns from folders' names, and to name a file's fault."""
    if any(path not in (file, file.parent) for file in files):
        return None
    try:
        footers = list(map(pq.read_metadata, files))
        if sum(own.num_rows * own.num_columns for own in footers) > most_cells:
            return None
        if any(column.physical_type == "INT96" for own in footers for column in own.schema):  # a time with a zone
            return None
        table = pa.concat_tables(pq.ParquetFile(file).read() for file in files)
        types = [as_column_type(from_arrow_type(own, prefer_timestamp_ntz=True)) for own in table.schema.types]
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
