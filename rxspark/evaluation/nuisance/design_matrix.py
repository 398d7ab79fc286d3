"""What the nuisance models condition on."""

import numpy as np

from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.method.arrays import Flags, Floats
from rxspark.method.models import Covariates
from rxspark.method.winsorizing import winsorize

# Features are pulled in to this many standard deviations.
FEATURE_LIMITS = (-6.0, 6.0)
# A column is stretched by this so that a penalty all but spares it, as a treatment's indicator is.
UNPENALIZED = 10.0


def covariates_for(study: Study, sample: Sample, training_mask: Flags) -> Covariates:
    """Of all visits, with the features scaled as among the training visits."""
    features = sample.features(sample[training_mask].learn_encoder(study))
    return Covariates(winsorize(features, FEATURE_LIMITS), sample.known_current(study))


def subset(batch: Covariates, rows: Flags) -> Covariates:
    prognosis = None if batch.prognosis is None else batch.prognosis[rows]
    return Covariates(batch.features[rows], batch.current[rows], prognosis=prognosis)


def design_matrix(batch: Covariates, groups: int) -> Floats:
    """The features, and indicators of the current treatment."""
    return np.column_stack([batch.features, UNPENALIZED * (batch.current[:, None] == np.arange(groups))])
