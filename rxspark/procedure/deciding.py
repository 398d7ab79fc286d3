"""Deciding for one batch of visits. Prescribing runs this on the executors, and explaining on the driver."""

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.engine.cluster import matrix
from rxspark.errors import StorageError
from rxspark.method.arrays import Floats
from rxspark.method.labels import positions
from rxspark.method.policy import NO_MODEL, NOTHING, Situation
from rxspark.procedure.parameters import Parameters, recommendable
from rxspark.rules.classes import configured_policy, prohibitions

STATUSES = ("allowed", "forbidden", "never_recommended", "unsupported")
# The columns of `predictions` that a decision holds as arrays, under the names each_<column>.
PER_TREATMENT = (
    *("predicted_outcome", "probability", "subsample_mean", "subsample_std"),
    *("standard_error", "gain", "required_gain", "status"),
)
DECISIONS = """
    visit_id string, patient_id string, current_treatment string, recommended_treatment string,
    switched boolean, reason string, predicted_outcome double, needs_review boolean, current_outcome double,
    expected_outcome double, threshold double, activated boolean, current_has_model boolean,
    features array<double>, rules array<int>, draw double, imputed array<int>, new_levels array<int>,
    visit_day double,
""" + ", ".join(f"each_{name} array<{'int' if name == 'status' else 'double'}>" for name in PER_TREATMENT)


def decide_visits(parameters: Parameters, config: Config, visits: pd.DataFrame, neighbor_means: Floats) -> pd.DataFrame:
    """Add the columns of DECISIONS to visits with features, rules, draw and their current treatment and outcome."""
    if np.isnan(neighbor_means).any():
        raise StorageError("The model was replaced or removed after it was loaded. Load it again.")
    treatments, features = parameters.treatments, matrix(visits["features"])
    current, staying = positions(visits["current_treatment"], treatments), visits["current_treatment"]
    forbidden, must_stop = prohibitions(config.policy, treatments, np.stack(visits["rules"].to_numpy()), staying)
    unsupported, far = np.zeros_like(forbidden), np.zeros_like(must_stop)
    if config.policy.support and parameters.support:
        far = parameters.support.far(features)
        unsupported = ~parameters.support.supported(features) | far[:, None]
    status = np.select([forbidden, ~recommendable(treatments, config.policy.never_recommend), unsupported], [1, 2, 3])

    now = visits["current_outcome"].to_numpy(float) if config.columns.current_outcome else None
    forecast = parameters.forecast(features, neighbor_means)
    situation = Situation(current, now, status == 0, visits["draw"].to_numpy(), must_stop, far)
    decision = configured_policy(config, treatments, parameters.xi).decide(forecast, situation)

    def name_of(columns: np.ndarray) -> np.ndarray:
        names = np.where(columns == NO_MODEL, staying, np.array(treatments, dtype=object)[columns.clip(0)])
        names[columns == NOTHING] = None
        return names

    choice = decision.choice
    arrays: list[np.ndarray] = [forecast.predicted, decision.probabilities, forecast.mean, forecast.std]
    arrays += [forecast.error, decision.gain, decision.required_gain, status.astype(np.int32)]
    return visits.assign(
        current_treatment=name_of(current),
        recommended_treatment=name_of(choice),
        switched=(choice != current) & (choice != NOTHING),
        reason=decision.reason,
        predicted_outcome=np.where(choice >= 0, forecast.predicted[np.arange(len(visits)), choice.clip(0)], np.nan),
        needs_review=decision.needs_review | parameters.encoder.out_of_range(features),
        expected_outcome=decision.expected_outcome,
        threshold=decision.threshold,
        activated=decision.activated,
        current_has_model=current >= 0,
        **{f"each_{name}": list(values) for name, values in zip(PER_TREATMENT, arrays, strict=True)},
    )
