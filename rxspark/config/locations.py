"""Telling local paths, URIs and catalog names apart."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from urllib.parse import unquote, urlsplit

_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")
_PART = r"(?:[^\W\d]\w*|`[^`]+`)"
_CATALOG_NAME = re.compile(rf"{_PART}(?:\.{_PART}){{1,2}}")
_FILE_ENDINGS = {"csv", "tsv", "txt", "gz", "bz2", "zip", "parquet", "pq", "delta", "json", "xls", "xlsx"}


def is_uri(location: str) -> bool:
    return bool(_URI.match(location))


def is_catalog_name(location: str, base: Path = Path()) -> bool:
    """Two or three dotted names, unless they end like a file's name or such a file exists."""
    return (
        bool(_CATALOG_NAME.fullmatch(location))
        and location.rpartition(".")[2].lower() not in _FILE_ENDINGS
        and not (base / location).exists()
    )


def resolve_path(path: str, base: Path) -> str:
    return str((base / Path(path).expanduser()).resolve())


def resolve(location: str, base: Path | None = None) -> str:
    """Make a local path absolute, and leave a URI or a catalog name as it is."""
    base = base or Path.cwd()
    return location if is_uri(location) or is_catalog_name(location, base) else resolve_path(location, base)


def local_path(location: str) -> Path | None:
    if location.startswith("file:"):
        return Path(unquote(urlsplit(location).path))
    return None if is_uri(location) or is_catalog_name(location) else Path(location)


def for_spark(location: str) -> str:
    """Spark looks for a bare path on its default file system, which on a cluster is not the local one."""
    path = local_path(location)
    if path is None:
        return location
    name = path.absolute().as_posix()
    if "DATABRICKS_RUNTIME_VERSION" in os.environ and name.startswith(("/Volumes/", "/dbfs/")):
        return f"dbfs:{name.removeprefix('/dbfs')}"  # these are mounts of what Spark reads from storage
    return f"file:{name}"


def without_globs(location: str) -> str:
    """Spark's file readers take these characters as wildcards unless they are escaped."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", location)


def redacted(location: str) -> str:
    """A location without the password or the signed query that a URI may carry."""
    if not is_uri(location):
        return location
    return re.split(r"[?#;]", re.sub(r"//[^/@]*:.*@|(?<=^http:)//[^/]*@|(?<=^https:)//[^/]*@", "//", location))[0]


def size_within(locations: Iterable[str], most_bytes: float) -> bool:
    """Whether these are all local, and hold no more than this between them."""
    for location in filter(None, locations):
        if (path := local_path(location)) is None:
            return False
        for file in chain([path], path.rglob("*") if path.is_dir() else ()):
            with suppress(OSError):
                most_bytes -= file.stat().st_size
            if most_bytes < 0:
                return False
    return most_bytes >= 0
