"""How the evaluation's own models grow their boosted trees."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rxspark.method.arrays import Floats

# With fewer visits than this to validate them on, no trees are tried.
MIN_JUDGES = 20
ROUNDS = (15, 30, 60, 120, 240)
TREES = {
    "max_leaf_nodes": 16,
    "min_samples_leaf": 30,
    "max_bins": 63,
    "early_stopping": False,
    "warm_start": True,
    "random_state": 0,
}


def grow(trees: Any, design: Floats, target: np.ndarray, loss: Callable[[], float], without: float) -> None:
    """Double the rounds for as long as that lowers the validation loss."""
    for rounds in ROUNDS:
        trees.set_params(max_iter=rounds).fit(design, target)
        without, before = loss(), without
        if without >= before:
            break
