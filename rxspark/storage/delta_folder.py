"""A Delta table in a local folder, read and written by the deltalake package."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from rxspark.engine.delta_tables import DELTA_ENTRY, PROPERTIES

LOG = "_delta_log"
# deltalake takes a path for a URL. It fails on these, or goes to another folder.
_MISREAD = re.compile(r"[\[\]|\\]|%[0-9a-fA-F]{2}")

Where = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class DeltaFolder:
    path: Path

    def exists(self) -> bool:
        """A first write that was killed may leave a log without a commit."""
        return any((self.path / LOG).glob("*.json"))

    def schema(self) -> pa.Schema:
        with self._opened() as table:
            return pa.schema(table.schema().to_arrow())

    def batches(self, columns: Sequence[str] | None = None, where: Where | None = None) -> Iterator[pa.RecordBatch]:
        """The rows in which each column of `where` has one of its values, in no fixed order.

        deltalake's pyarrow dataset calls back into Python from Arrow's threads, which can abort a process at its exit.
        Its own scan does not.
        """
        with self._opened() as table:
            stored = pa.schema(table.schema().to_arrow())
            schema = stored if columns is None else pa.schema(map(stored.field, columns))
            rows = table.scan(None if columns is None else list(columns), _predicate(where or {}))
            yield from pa.RecordBatchReader.from_stream(rows, schema)

    def overwrite(self, rows: pa.Table | pa.RecordBatchReader, partitions: Where | None = None) -> None:
        """In one commit, replace the whole table, or these `partitions` of it. A table that is not there is made."""
        from deltalake import write_deltalake

        partitions = partitions or {}
        folders = [f"{name}={quote(value, safe='')}" for name, values in partitions.items() for value in values]
        with self._reachable(LOG, *folders) as path:
            write_deltalake(
                path,
                rows,
                mode="overwrite",
                partition_by=list(partitions) or None,
                predicate=_predicate(partitions),
                configuration=None if self.exists() else PROPERTIES,
                schema_mode=None if partitions else "overwrite",
            )

    def add_columns(self, schema: pa.Schema) -> None:
        """Those that the table lacks. A write that merges schemas would also move the partition column."""
        from deltalake import Schema

        with self._opened() as table:
            present = {field.name for field in table.schema().fields}
            table.alter.add_columns([field for field in Schema.from_arrow(schema).fields if field.name not in present])

    def set_default(self, name: str, value: str) -> None:
        """Give the table a property, unless it has it."""
        with self._opened() as table:
            if name not in table.metadata().configuration:
                table.alter.set_table_properties({name: value})

    def vacuum(self) -> None:
        """Delete the files that left the table longer ago than it retains them, and no file that is not Delta's."""
        with self._opened() as table:
            for file in map(Path, table.vacuum(dry_run=True, full=True)):
                if all(map(DELTA_ENTRY.fullmatch, file.parts)):
                    (self.path / file).unlink(missing_ok=True)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from deltalake import DeltaTable

        with self._reachable() as path:
            yield DeltaTable(path)

    @contextmanager
    def _reachable(self, *written: str) -> Iterator[Path]:
        """The folder or, if deltalake would misread its name, one of links to its entries and to those to be `written`.

        A link to the folder itself would be resolved.
        """
        if not _MISREAD.search(self.path.resolve().as_posix()):
            yield self.path
            return
        for name in written:
            (self.path / name).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="rxspark-") as links:
            for entry in self.path.absolute().iterdir():
                Path(links, entry.name).symlink_to(entry)
            yield Path(links)
            for entry in Path(links).iterdir():
                if not entry.is_symlink():
                    shutil.move(entry, self.path)
        for name in set(written) - {LOG}:
            with suppress(OSError):  # it stays unless the write had no rows for it
                (self.path / name).rmdir()


def _predicate(where: Where) -> str | None:
    """In deltalake's SQL, a quote is the only special character of a text."""
    quoted = {name: ["'" + value.replace("'", "''") + "'" for value in values] for name, values in where.items()}
    return (
        " AND ".join(f"{name} IN ({', '.join(values)})" if values else "false" for name, values in quoted.items())
        or None
    )
