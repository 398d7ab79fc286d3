"""The visits' standardised features under names that a report may show."""

from dataclasses import dataclass

import numpy as np

from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.diagnostics.descriptive import rare_levels
from rxspark.evaluation.nuisance.design_matrix import FEATURE_LIMITS
from rxspark.method.arrays import Floats
from rxspark.method.winsorizing import winsorize

CURRENT = "current treatment"
# A current treatment's indicator is divided by no less than this, so that a rare one cannot outweigh all the rest.
MIN_SCALE = 0.3


@dataclass(frozen=True)
class NamedCovariates:
    """`values` has a column for each of the `names`, and `sources` has the feature that each comes from."""

    values: Floats
    names: list[str]
    sources: list[str]

    @classmethod
    def from_sample(cls, study: Study, sample: Sample) -> "NamedCovariates":
        """Without the levels that few patients have. With any date, and the current treatment if it has a column."""
        encoder, rare = sample.learn_encoder(study), rare_levels(study, sample)
        rare |= {
            dimension.name
            for category in encoder.categories
            if category.holds_treatments
            for dimension in category.dimensions
        }
        names, columns = [dimension.name for dimension in encoder.dimensions], list(encoder.kinds)
        sources = [columns[place] for place in encoder.sources] + [CURRENT] * study.groups
        names += [f"{CURRENT}: {name}" for name in study.treatments]
        current = sample.known_current(study)[:, None] == np.arange(study.groups)
        scaled = (current - current.mean(axis=0)) / np.maximum(current.std(axis=0), MIN_SCALE)
        values = np.column_stack([winsorize(sample.features(encoder), FEATURE_LIMITS), scaled])
        if (position := sample.dates[:, :1]).size and (date := study.config.columns.visit_date):
            values, names, sources = np.hstack([values, position]), [*names, date], [*sources, date]
        kept = [place for place, name in enumerate(names) if name not in rare and np.ptp(values[:, place]) > 0]
        return cls(values[:, kept], [names[place] for place in kept], [sources[place] for place in kept])
