"""Pointing out a feature that looks like a site: a hospital, a practice or another cluster of patients."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from rxspark.intake.cleaning.cleaner import Cleaner
from rxspark.method.context.sites import levels_are_clusters
from rxspark.method.labels import treatment_key
from rxspark.procedure.backend.batches import stacked

NAME = re.compile(
    r"((care|study|trial|gp)[\W_]*)?(site|hospital|hosp|practice|clinic|cent(er|re)|facility|provider|school|cluster)"
    r"[\W_]*(id|code|no|num|number|name|key)?",
    re.IGNORECASE,
)
# With fewer levels than this, a category is adjusted for well enough as a feature. A code that is read as a number is
# not, unless it has just two.
MIN_LEVELS, MIN_CODES = 20, 3


def is_named_like_a_site(name: str) -> bool:
    return bool(NAME.fullmatch(name.strip()))


def site_like_features(rows: pd.DataFrame, cleaner: Cleaner) -> Iterator[str]:
    """By its name, or since its levels differ in both outcome and treatment, and not in any order."""
    rows = rows.drop_duplicates("patient_id")
    treatment = rows["treatment"].map(treatment_key)
    responses = np.column_stack([rows["future_outcome"].rank(), treatment == treatment.mode()[0]]).astype(float)
    columns = zip(
        [*cleaner.numeric_features, *cleaner.categories],
        [*stacked(rows["numbers"]).astype(float).T, *stacked(rows["labels"]).T],
        strict=True,
    )
    for name, values in columns:
        is_number, (level, levels) = name not in cleaner.categories, pd.factorize(values, sort=True)
        if name in (cleaner.roles.current_outcome, cleaner.roles.current_treatment) or (
            is_number and (levels % 1).any()
        ):
            continue
        is_named = is_named_like_a_site(name) and len(levels) >= (MIN_CODES if is_number else MIN_LEVELS)
        if is_named or (len(levels) >= MIN_LEVELS and levels_are_clusters(level[level >= 0], responses[level >= 0])):
            yield name


def site_warning(name: str) -> str:
    return (
        f'The feature "{name}" looks like a site, such as a hospital or a practice. If it is, make it columns.site. '
        "As a feature, what differs between the sites can pass for an effect of the treatments that they favour."
    )
