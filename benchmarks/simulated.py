"""Simulated cohorts as the arrays that evaluation works on."""

import numpy as np
import pandas as pd

from rxspark.cohort.diseases import FEATURES
from rxspark.cohort.simulator import simulate
from rxspark.config import as_config
from rxspark.evaluation.sample import Sample
from rxspark.evaluation.split import Study
from rxspark.method.labels import positions

CATEGORIES = ["sex", "race"]


def on_arrays(simulation, predictors, **settings):
    """The study, its visits, and their true outcomes under each treatment."""
    cohort = simulate(simulation)
    visits, treatments = cohort.visits, cohort.treatments
    numbers = [name for name in FEATURES if name not in CATEGORIES]
    kinds = dict.fromkeys(numbers, "numeric") | dict.fromkeys(CATEGORIES, "categorical")
    config = as_config(simulation.settings() | {"seed": simulation.seed} | settings)
    sample = Sample(
        patient=pd.util.hash_array(visits["patient_id"].to_numpy(object)).astype(np.int64),
        given=positions(visits["treatment"], treatments),
        current=positions(visits["current_treatment"], treatments),
        now=visits[simulation.disease.outcome].to_numpy(),
        outcome=visits["future_outcome"].to_numpy(),
        numbers=visits[numbers].to_numpy(float),
        labels=visits[CATEGORIES].to_numpy(object),
        draw=np.random.default_rng(simulation.seed).random(len(visits)),
        forbidden=np.zeros((len(visits), len(treatments)), dtype=bool),
        must_stop=np.zeros(len(visits), dtype=bool),
        propensities=np.empty((len(visits), 0)),
        subgroups=np.empty((len(visits), 0), dtype=object),
    )
    return Study(config, kinds, treatments, predictors), sample, cohort.true_outcomes
