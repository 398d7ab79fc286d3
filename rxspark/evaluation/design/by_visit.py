"""Arrays with one row per visit."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from rxspark.method.arrays import Ints

Arrays = TypeVar("Arrays", bound="ByVisit")


class ByVisit:
    """A dataclass whose fields all have one row per visit."""

    def __getitem__(self: Arrays, rows: Any) -> Arrays:
        return type(self)(*(values[rows] for values in vars(self).values()))

    @classmethod
    def joined(cls: type[Arrays], parts: Sequence[Arrays]) -> Arrays:
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))


def at_treatment(values: np.ndarray, treatment: Ints) -> np.ndarray:
    """Each visit's entry for the treatment that it was given."""
    return values[np.arange(len(treatment)), treatment]
