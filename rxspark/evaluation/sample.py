"""The visits under evaluation, as arrays, and their splits by patient."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.encoding import Category, Encoder, Kind, learn_numbers, summarise
from rxspark.method.tuning import FOLDS


@dataclass(frozen=True)
class Sample:
    """One entry per visit.

    `patient` is a hash. `given` and `current` number the treatments, and `current` may be NO_MODEL.
    `forbidden` has a column per treatment, and `must_stop` marks a forbidden current treatment.
    `propensities` has a column per treatment if they are known, and otherwise none. `subgroups` is text.
    """

    patient: Ints
    given: Ints
    current: Ints
    now: Floats
    outcome: Floats
    numbers: Floats
    labels: np.ndarray
    draw: Floats
    forbidden: Flags
    must_stop: Flags
    propensities: Floats
    subgroups: np.ndarray

    def __len__(self) -> int:
        return len(self.patient)

    def __getitem__(self, rows: Flags | Ints) -> "Sample":
        return Sample(*(getattr(self, field.name)[rows] for field in fields(self)))

    def learn_encoder(self, kinds: Mapping[str, Kind], least_level_visits: int) -> Encoder:
        numbers = learn_numbers(kinds, [summarise(self.numbers)])
        names = [name for name, kind in kinds.items() if kind == "categorical"]
        categories = [
            Category.learn(name, Counter(column[~pd.isna(column)]), least_level_visits)
            for name, column in zip(names, self.labels.T, strict=True)
        ]
        return Encoder(numbers, tuple(categories))

    def features(self, encoder: Encoder) -> Floats:
        return encoder.transform(self.numbers, self.labels)[0]


def scrambled(patient: Ints, purpose: str) -> Ints:
    """A new hash of each patient, unrelated to that for any other purpose."""
    salt = pd.util.hash_array(np.array([purpose], dtype=object))
    return (pd.util.hash_array(patient.astype(np.uint64) ^ salt) >> np.uint64(1)).astype(np.int64)


def is_test(patient: Ints, repetition: int, seed: int) -> Flags:
    """A fifth of the patients. Each round of five repetitions tests every patient once."""
    return scrambled(patient, f"split/{seed}/{repetition // FOLDS}") % FOLDS == repetition % FOLDS


def is_held_out(patient: Ints, seed: int) -> Flags:
    """The fifth of the training patients on which ξ and the ungrouped predictors are tuned."""
    return scrambled(patient, f"held out/{seed}") % FOLDS == 0
