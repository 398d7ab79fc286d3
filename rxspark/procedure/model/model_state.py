"""A whole model, apart from its reference visits, as plain data."""

from typing import Any

import numpy as np

from rxspark.intake.profiling.column_stats import ColumnStats
from rxspark.method.encoding import Encoder
from rxspark.method.links import Link
from rxspark.method.moves.positivity import MoveSupport
from rxspark.method.moves.r_learner import MoveEffects
from rxspark.method.pooled.pooled_model import PooledModel
from rxspark.method.rlad.regression import LinearFit
from rxspark.method.rlad.spread import Spread
from rxspark.method.support import Support
from rxspark.method.tuning import NeighborLine
from rxspark.procedure.model.fitted_model import ArmModel, FittedModel
from rxspark.procedure.predictors.learners import link_of_groups
from rxspark.procedure.state import VERSION, State, from_state, to_state, version_of

_PARTS = {"shared": PooledModel, "support": Support, "moves": MoveSupport, "effects": MoveEffects, "guide": PooledModel}
# What stands in for the keys that a state of version 0 may lack.
_ADDED: State = {"unmodelled": 0.0, "usual": {}, "kind": "continuous"}


def model_to_state(model: FittedModel) -> State:
    parts: dict[str, Any] = {"shared": model.shared, "support": model.support, "moves": model.moves}
    parts |= {"effects": model.effects, "guide": model.guide}
    return {
        "version": VERSION,
        "encoder": to_state(model.encoder),
        "groups": list(map(_group_to_state, model.groups)),
        "too_small": model.too_small,
        "neighbor_line": model.neighbor_line and to_state(model.neighbor_line),
        "xi": model.xi,
        "subsample_fraction": model.subsample_fraction,
        "knn_share": model.knn_share,
        "unmodelled": model.unmodelled,
        "usual": {name: to_state(usual) for name, usual in model.column_stats.items()},
        "kind": model.kind,
        "parts": {name: to_state(part) for name, part in parts.items() if part},
    }


def model_from_state(state: State) -> FittedModel:
    state = state if version_of(state) else _ADDED | state
    parts: dict[str, Any] = {name: from_state(_PARTS[name], part) for name, part in state["parts"].items()}
    link = link_of_groups(state["kind"], "shared" in parts)
    return FittedModel(
        encoder=from_state(Encoder, state["encoder"]),
        groups=tuple(_group_from_state(group, link) for group in state["groups"]),
        too_small=state["too_small"],
        neighbor_line=state["neighbor_line"] and from_state(NeighborLine, state["neighbor_line"]),
        xi=state["xi"],
        subsample_fraction=state["subsample_fraction"],
        shared=parts.get("shared"),
        knn_share=state["knn_share"],
        support=parts.get("support"),
        unmodelled=state["unmodelled"],
        column_stats={name: from_state(ColumnStats, usual) for name, usual in state["usual"].items()},
        kind=state["kind"],
        moves=parts.get("moves"),
        effects=parts.get("effects"),
        guide=parts.get("guide"),
    )


def _group_to_state(group: ArmModel) -> State:
    return {
        "treatment": group.treatment,
        "visits": group.visits,
        "penalty": float(group.penalty),
        "neighbors": group.neighbors,
        "coefficients": group.fit.coef.tolist(),
        "intercept": group.fit.intercept,
        "validation_error": group.validation_error,
        "noise": group.noise,
        "duality_gap": None if np.isnan(group.fit.gap) else group.fit.gap,
        "subsample_mean": group.spread.mean.tolist(),
        "subsample_root": group.spread.root.tolist(),
    }


def _group_from_state(state: State, link: Link) -> ArmModel:
    gap = np.nan if state["duality_gap"] is None else state["duality_gap"]
    return ArmModel(
        treatment=state["treatment"],
        visits=state["visits"],
        penalty=state["penalty"],
        neighbors=state["neighbors"],
        fit=LinearFit(np.array(state["coefficients"]), state["intercept"], gap, link=link),
        spread=Spread(np.array(state["subsample_mean"]), np.array(state["subsample_root"]), link),
        validation_error=state["validation_error"],
        noise=state["noise"],
    )
