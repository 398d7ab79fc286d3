"""What is learned from all groups together: the pooled predictor's shared model, and the support.

Both are fitted in one task on a sample of bounded size. Small groups go in whole, and large ones are thinned.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.intake.hashing import hash_ids
from rxspark.method.pooled.shared import Shared, fit_shared
from rxspark.method.support import Support, fit_support
from rxspark.procedure.batches import matrix
from rxspark.procedure.chance import Draw
from rxspark.procedure.driver import Driver, Rows
from rxspark.rules.classes import class_matrix

MOST_VISITS = 100_000
MOST_VALUES = 7_000_000


def fit_all_groups(
    driver: Driver, references: Rows, sizes: Mapping[str, int], width: int, config: Config
) -> tuple[Shared | None, Support | None]:
    classes = class_matrix(list(sizes), config.policy)

    def fit(rows: pd.DataFrame) -> tuple[Shared | None, Support | None]:
        rows = rows.sort_values("visit_id")
        features, group, shared = matrix(rows["features"]), rows["group"].to_numpy(np.int64), None
        if config.model.predictor == "pooled":
            patients, outcome = hash_ids(rows["patient_id"]), rows["observed"].to_numpy()
            shared = fit_shared(features, patients, group, outcome, classes, config.model.solver)
        return shared, fit_support(features, group, len(classes)) if config.policy.support else None

    each = _visits_per_group(list(sizes.values()), min(MOST_VISITS, MOST_VALUES // width))
    shares = [each / size for size in sizes.values()]
    return driver.whole(driver.sample(references, Draw("shared", config.seed, "visit_id"), shares), fit)


def with_residuals(shared: Shared, batch: pd.DataFrame) -> pd.DataFrame:
    """Make the references' `outcome` what the shared model leaves of `observed`."""
    known = hash_ids(batch["patient_id"]), batch["group"].to_numpy(), batch["observed"].to_numpy()
    return batch.assign(outcome=shared.residuals(matrix(batch["features"]), *known))


def _visits_per_group(sizes: list[int], total: int) -> float:
    """The largest cap on a group's visits that keeps all groups together within the total."""
    for taken, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - taken) > total:
            return total / (len(sizes) - taken)
        total -= size
    return float(max(sizes))
