"""Folds for cross-validation and cross-fitting. A patient's visits always share a fold.

Cross-fitting predicts each visit by a model that did not see it, so that overfitting cannot bias what is estimated from
the predictions. Drawing the folds from the patients' hashes is our own choice.

Chernozhukov et al. (2018). Double/debiased machine learning for treatment and structural parameters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rxspark.method.arrays import Floats, Ints

FOLDS = 5


def patient_folds(patients: Ints, purpose: str | None = None, balanced: bool = False) -> Ints:
    """Each visit's fold, from its patient's hash. Folds for one `purpose` are unrelated to those for any other.

    `balanced` folds get equally many patients, so none is empty in a small group. A patient's fold then depends on who
    else is there.
    """
    if purpose is not None:
        salt = pd.util.hash_array(np.array([purpose], dtype=object))
        patients = (pd.util.hash_array(patients.astype(np.uint64) ^ salt) >> np.uint64(1)).astype(np.int64)
    return (np.unique(patients, return_inverse=True)[1] if balanced else patients) % FOLDS


def out_of_fold(models: Sequence[Any], inputs: Floats, patients: Ints) -> Floats:
    """Predict each visit by the model that was fitted without its fold. With no models, all predictions are 0."""
    predicted, folds = np.zeros(len(inputs)), patient_folds(patients)
    for fold, model in enumerate(models):
        predicted[folds == fold] = model.predict(inputs[folds == fold])
    return predicted
