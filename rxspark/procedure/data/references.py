"""The encoded training visits, which the regressions fit and K-NN searches."""

import pandas as pd

from rxspark.intake.outcomes import Outcome
from rxspark.method.encoding import Encoder
from rxspark.method.labels import treatment_positions
from rxspark.method.winsorizing import winsorize
from rxspark.procedure.backend.batches import column_types
from rxspark.procedure.data.features import encode

# `current` numbers the current treatment, or is −1. `observed` is the outcome as it was read. `outcome` is what the
# groups predict: its response, or under the pooled predictor what the shared model leaves of that.
REFERENCES = """
    group int, current int, visit_id string, patient_id string, features array<double>, observed double,
    outcome double"""
# While a model is fitted they also have their context.
IN_CONTEXT = f"{REFERENCES}, visit_date date, site string"
_CARRIED = ["visit_id", "patient_id", "visit_date", "site"]
# The columns of cleaned visits that they are made from.
SOURCES = [*_CARRIED, "current_treatment", "treatment", "future_outcome", "numbers", "labels"]


def as_references(encoder: Encoder, treatments: list[str], outcome: Outcome, batch: pd.DataFrame) -> pd.DataFrame:
    """With the columns of IN_CONTEXT. The visits of treatments without a model are dropped."""
    group, labels = treatment_positions(batch["treatment"], treatments), batch["future_outcome"].to_numpy(float)
    columns = {"group": group.astype("int32")} | {name: batch[name] for name in _CARRIED}
    columns |= {"features": list(encode(encoder, batch)[0]), "observed": labels}
    columns["outcome"] = winsorize(outcome.response(labels), outcome.winsor_limits)
    columns["current"] = treatment_positions(batch["current_treatment"], treatments).astype("int32")
    return pd.DataFrame(columns)[list(column_types(IN_CONTEXT))][group >= 0]
