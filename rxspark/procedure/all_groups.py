"""What is learned from all groups together: the shared model, the support, and the evidence for each move.

All are fitted in one task on a sample of bounded size. Rare moves go in whole, and common ones are thinned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.intake.hashing import hash_ids
from rxspark.method.arrays import Floats, Ints
from rxspark.method.links import OutcomeKind
from rxspark.method.moves.effects import MoveEffects, fit_move_effects
from rxspark.method.moves.seen import Moves, fit_moves
from rxspark.method.pooled.learning import fit_shared
from rxspark.method.pooled.problem import Problem, origin_of
from rxspark.method.pooled.shared import Shared
from rxspark.method.support import Support, fit_support
from rxspark.procedure.batches import matrix
from rxspark.procedure.chance import Draw
from rxspark.procedure.driver import Driver, Rows
from rxspark.procedure.parameters import REFERENCES
from rxspark.rules.classes import class_matrix

MOST_VISITS = 100_000
MOST_VALUES = 7_000_000


@dataclass(frozen=True)
class Together:
    """The `shared` model and the moves' `effects` are fitted for the pooled predictor, and for `switch: confident`."""

    moves: Moves | None = None
    support: Support | None = None
    shared: Shared | None = None
    effects: MoveEffects | None = None


def fit_all_groups(
    driver: Driver,
    references: Rows,
    treatments: Sequence[str],
    counts: Ints,
    width: int,
    kind: OutcomeKind,
    config: Config,
) -> Together:
    """`counts` has the visits by origin and treatment."""
    classes, broadest = (class_matrix(treatments, config.policy, own) for own in (False, True))

    def fit(rows: pd.DataFrame) -> Together:
        rows = rows.sort_values("visit_id")
        features, group = matrix(rows["features"]), rows["group"].to_numpy(np.int64)
        current = rows["current"].to_numpy(np.int64) if len(counts) > 1 else None
        visits = Problem.of(features, hash_ids(rows["patient_id"]), group, rows["outcome"].to_numpy(), classes, current)
        by_class = replace(visits, classes=broadest)
        moves = fit_moves(by_class, counts)
        support = fit_support(features, group, len(classes)) if config.policy.support else None
        if not needs_shared_model(config):
            return Together(moves, support)
        learned = fit_shared(visits, kind, config.model.solver)
        return Together(moves, support, learned.shared, fit_move_effects(by_class, learned))

    if counts.sum() > (most := min(MOST_VISITS, MOST_VALUES // width)):
        shares = _visits_per_cell(counts[counts > 0].tolist(), most) / np.maximum(counts, 1)
        references = driver.map(
            references, partial(_thinned, Draw("shared", config.seed, "visit_id"), shares), REFERENCES
        )
    return driver.whole(references, fit)


def with_residuals(shared: Shared, batch: pd.DataFrame) -> pd.DataFrame:
    """Make the references' `outcome` what the shared model leaves of it."""
    known = (batch[name].to_numpy() for name in ("group", "current", "outcome"))
    return batch.assign(outcome=shared.residuals(matrix(batch["features"]), hash_ids(batch["patient_id"]), *known))


def _thinned(draw: Draw, shares: Floats, batch: pd.DataFrame) -> pd.DataFrame:
    return batch[draw.of(batch) < shares[origin_of(batch["current"].to_numpy(), len(shares)), batch["group"]]]


def _visits_per_cell(sizes: list[int], total: int) -> float:
    """The largest cap on a cell's visits that keeps all cells together within the total."""
    for taken, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - taken) > total:
            return total / (len(sizes) - taken)
        total -= size
    return float(max(sizes))


def needs_shared_model(config: Config) -> bool:
    return config.model.predictor == "pooled" or config.policy.switch == "confident"
