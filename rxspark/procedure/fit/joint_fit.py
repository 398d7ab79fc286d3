"""What is learned from all groups together: the shared model, the support, and the evidence for each move.

All are fitted in one task on a sample of bounded size. Rare moves go in whole, and common ones are thinned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.intake.ids.hashing import hash_ids
from rxspark.intake.outcomes import Outcome
from rxspark.method.arrays import Floats, Ints
from rxspark.method.moves.arm_means import ArmMeans
from rxspark.method.moves.positivity import MoveSupport, fit_move_support
from rxspark.method.moves.r_learner import MoveEffects, fit_move_effects, fitted_propensity
from rxspark.method.pooled.learning import fit_pooled
from rxspark.method.pooled.pooled_model import PooledModel
from rxspark.method.pooled.wls_data import WlsData, prior_treatment_of
from rxspark.method.support import Support, fit_support
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import matrix
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.data.references import REFERENCES
from rxspark.rules.classes import class_matrix
from rxspark.rules.designs import design_of, tests_gains

MAX_VISITS = 100_000
MAX_VALUES = 7_000_000


@dataclass(frozen=True)
class JointFit:
    """The `shared` model and the moves' `effects` are fitted for the pooled predictor, and where gains are tested."""

    moves: MoveSupport | None = None
    support: Support | None = None
    shared: PooledModel | None = None
    effects: MoveEffects | None = None
    arm_means: ArmMeans | None = None
    raw_arm_means: ArmMeans | None = None


def fit_jointly(
    backend: Backend,
    references: Rows,
    treatments: Sequence[str],
    counts: Ints,
    width: int,
    outcome: Outcome,
    config: Config,
) -> JointFit:
    """`counts` has the visits by prior treatment and treatment."""
    classes, broadest = (class_matrix(treatments, config.policy, broad) for broad in (False, True))

    def fit(rows: pd.DataFrame) -> JointFit:
        rows = rows.sort_values("visit_id")
        features, group = matrix(rows["features"]), rows["group"].to_numpy(np.int64)
        current = rows["current"].to_numpy(np.int64) if len(counts) > 1 else None
        visits = WlsData.from_visits(
            features, hash_ids(rows["patient_id"]), group, rows["outcome"].to_numpy(), classes, current
        )
        by_class = replace(visits, classes=broadest)
        moves = fit_move_support(by_class, counts)
        support = fit_support(features, group, len(classes)) if config.policy.support else None
        if not needs_pooled_model(config):
            return JointFit(moves, support)
        learned = fit_pooled(visits, outcome.link, outcome.is_robust, config.model.solver)
        propensity = fitted_propensity(by_class, learned)
        outcomes = (learned.outcome, visits.residuals) if design_of(config.policy).starts_from_best else ()
        means = (ArmMeans.fit(visits, outcome.link.mean(learned.scores), propensity, each) for each in outcomes)
        return JointFit(moves, support, learned.shared, fit_move_effects(by_class, learned, propensity), *means)

    if counts.sum() > (max_visits := min(MAX_VISITS, MAX_VALUES // width)):
        shares = _visits_per_cell(counts[counts > 0].tolist(), max_visits) / np.maximum(counts, 1)
        references = backend.map(
            references, partial(_thinned, Draw("shared", config.seed, "visit_id"), shares), REFERENCES
        )
    return backend.whole(references, fit)


def _thinned(draw: Draw, shares: Floats, batch: pd.DataFrame) -> pd.DataFrame:
    return batch[
        draw.uniform(batch) < shares[prior_treatment_of(batch["current"].to_numpy(), len(shares)), batch["group"]]
    ]


def _visits_per_cell(sizes: list[int], total: int) -> float:
    """The largest cap on a cell's visits that keeps all cells together within the total."""
    for taken, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - taken) > total:
            return total / (len(sizes) - taken)
        total -= size
    return float(max(sizes))


def needs_pooled_model(config: Config) -> bool:
    return config.model.predictor == "pooled" or tests_gains(config.policy)
