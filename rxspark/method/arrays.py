"""Names for the array types that the method passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# The form in which a model stores one.
Matrix = tuple[tuple[float, ...], ...]


def as_tuples(matrix: Floats) -> Matrix:
    return tuple(map(tuple, matrix.tolist()))
