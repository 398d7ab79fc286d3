"""Spark's `xxhash64`, without Spark. It decides draws, folds and ties, so both drivers must agree on every bit."""

from collections.abc import Iterable
from struct import Struct
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from rxspark.intake.cells import UNREADABLE
from rxspark.method.arrays import Ints

SEED = 42
_DOUBLE, _INTEGER = Struct("<d").pack, Struct("<i").pack
_JAVA_NAN = bytes.fromhex("000000000000f87f")


def hash_ids(ids: Iterable[str], salt: str | None = None) -> Ints:
    """Each id's hash. With a `salt`, it is unrelated to its hash under any other."""
    seed = SEED if salt is None else xxh64_intdigest(salt.encode(), SEED)
    return np.array([xxh64_intdigest(own.encode(), seed) for own in ids], np.uint64).view(np.int64)


def hash_rows(rows: Iterable[Iterable[Any]]) -> Ints:
    """One hash for each row of text, numbers and booleans. A missing value leaves the hash as it is."""
    hashes = []
    for row in rows:
        seed = SEED
        for value in row:
            if isinstance(value, str):
                seed = xxh64_intdigest(value.encode(), seed)
            elif isinstance(value, bool):
                seed = xxh64_intdigest(_INTEGER(value), seed)
            elif value is not None and value == value:
                seed = xxh64_intdigest(_JAVA_NAN if value == UNREADABLE else _DOUBLE(value + 0.0), seed)
        hashes.append(seed)
    return np.array(hashes, np.uint64).view(np.int64)
