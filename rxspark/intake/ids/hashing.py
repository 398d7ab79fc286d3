"""Spark's `xxhash64`, without Spark. It decides draws, folds and ties, so both backends must agree on every bit."""

from collections.abc import Iterable
from itertools import repeat
from struct import Struct
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from rxspark.intake.parsing.cells import UNREADABLE
from rxspark.method.arrays import Floats, Ints

SEED = 42
_DOUBLE, _INTEGER = Struct("<d").pack, Struct("<i").pack
_JAVA_NAN = bytes.fromhex("000000000000f87f")
_PRIMES = np.array(
    [0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5], np.uint64
)


def hash_ids(ids: Iterable[str], salt: str | None = None) -> Ints:
    """Each id's hash. With a `salt`, it is unrelated to its hash under any other."""
    seed = SEED if salt is None else xxh64_intdigest(salt.encode(), SEED)
    return np.array([xxh64_intdigest(text.encode(), seed) for text in ids], np.uint64).view(np.int64)


def hash_rows(rows: Iterable[Iterable[Any]], prefix: Ints | None = None) -> Ints:
    """One hash for each row of text, numbers and booleans. A missing value leaves the hash as it is.

    `prefix` has the hashes of the rows' earlier values.
    """
    hashes, seeds = [], repeat(SEED) if prefix is None else prefix.view(np.uint64).tolist()
    for row, seed in zip(rows, seeds, strict=False):
        for value in row:
            if isinstance(value, str):
                seed = xxh64_intdigest(value.encode(), seed)
            elif isinstance(value, bool):
                seed = xxh64_intdigest(_INTEGER(value), seed)
            elif value is not None and value == value:
                seed = xxh64_intdigest(_JAVA_NAN if value == UNREADABLE else _DOUBLE(value + 0.0), seed)
        hashes.append(seed)
    return np.array(hashes, np.uint64).view(np.int64)


def hash_numbers(numbers: Floats, prefix: Ints) -> Ints:
    """What `hash_rows` gives for a matrix. A call to the library for each cell is slow, so this is
    XXH64 of eight bytes, a column at a time."""
    first, second, third, fourth, fifth = _PRIMES

    def rotated(values: np.ndarray, bits: int) -> np.ndarray:
        return (values << np.uint64(bits)) | (values >> np.uint64(64 - bits))

    hashes, cells = prefix.view(np.uint64), (numbers + 0.0).view(np.uint64)
    cells[numbers == UNREADABLE] = np.frombuffer(_JAVA_NAN, np.uint64)[0]
    for lane, missing in zip((rotated(cells * second, 31) * first).T, np.isnan(numbers).T, strict=True):
        mixed = rotated((hashes + fifth + np.uint64(8)) ^ lane, 27) * first + fourth
        mixed = (mixed ^ (mixed >> np.uint64(33))) * second
        mixed = (mixed ^ (mixed >> np.uint64(29))) * third
        hashes = np.where(missing, hashes, mixed ^ (mixed >> np.uint64(32)))
    return hashes.view(np.int64)
