"""The visits under evaluation, as arrays, and their splits by patient."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from rxspark.evaluation.design.follow_up import days
from rxspark.evaluation.design.study import Study
from rxspark.intake.ids.hashing import hash_ids
from rxspark.intake.parsing.missingness_reasons import DIED
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.encoding import Encoder
from rxspark.method.folds import FOLDS, patient_folds
from rxspark.method.labels import treatment_positions
from rxspark.procedure.backend.batches import stacked
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.data.features import encode, learn_encoder


@dataclass(frozen=True)
class Sample:
    """One entry per visit that is judged. `rows` are the same visits as the procedure takes them.

    `patient` is a hash. `treatment` and `current` number the treatments, and `current` may be NO_MODEL.
    `outcome` is NaN if the patient `died` or was lost. `propensities` has a column per treatment if they are known,
    and otherwise none. `subgroups` is text, and `controls` has the negative controls.
    """

    rows: pd.DataFrame
    patient: Ints
    treatment: Ints
    current: Ints
    baseline_outcome: Floats
    outcome: Floats
    propensities: Floats
    subgroups: np.ndarray
    controls: Floats
    died: Flags
    day: Floats

    @classmethod
    def from_rows(cls, study: Study, rows: pd.DataFrame) -> "Sample":
        """In an order that depends on the ids alone."""
        rows = study.eligible_rows(rows)
        rows = rows.iloc[np.argsort(hash_ids(rows["visit_id"]))].reset_index(drop=True)
        propensities = study.known_propensities(rows)
        if propensities.size:
            # Visits with a treatment that has no model are left out, so the propensities are among the others.
            propensities = propensities[
                :, treatment_positions(study.treatments, list(study.config.evaluation.propensities))
            ]
            propensities /= propensities.sum(axis=1, keepdims=True)
        return cls(
            rows=rows,
            patient=hash_ids(rows["patient_id"]),
            treatment=treatment_positions(rows["treatment"], study.treatments),
            current=treatment_positions(rows["current_treatment"], study.treatments),
            baseline_outcome=study.outcome.response(rows["current_outcome"].to_numpy(float)),
            outcome=study.outcome.response(rows["future_outcome"].to_numpy(float)),
            propensities=propensities,
            subgroups=stacked(rows["extras"])[:, : len(study.extras.subgroups)],
            controls=study.extras.control_values(rows),
            died=rows["no_outcome_reason"].isin([DIED]).to_numpy(),
            day=days(rows),
        )

    def __len__(self) -> int:
        return len(self.patient)

    def __getitem__(self, which: Flags | Ints) -> "Sample":
        return Sample(self.rows.iloc[which], *(getattr(self, field.name)[which] for field in fields(self)[1:]))

    @property
    def has_outcome(self) -> Flags:
        return ~np.isnan(self.outcome)

    @property
    def lost(self) -> Flags:
        return ~self.has_outcome & ~self.died

    def known_current(self, study: Study) -> Ints:
        """Without a column of its own the current treatment is the given one, which must not be conditioned on."""
        return np.full(len(self), -1) if study.current_is_given else self.current

    def learn_encoder(self, study: Study) -> Encoder:
        return learn_encoder(InMemory(), self.rows, len(self), study.kinds, study.config)

    def features(self, encoder: Encoder) -> Floats:
        return encode(encoder, self.rows)[0]


def is_test(patient: Ints, repetition: int, seed: int) -> Flags:
    """A fifth of the patients. Each round of five repetitions tests every patient once."""
    return patient_folds(patient, f"split/{seed}/{repetition // FOLDS}") == repetition % FOLDS


def is_cross_fold(patient: Ints, repetition: int, seed: int) -> Flags:
    """The test patients of the next repetition in the round. They give this one's cross-fold scores."""
    return is_test(patient, next_in_round(repetition), seed)


def next_in_round(repetition: int) -> int:
    return repetition - repetition % FOLDS + (repetition + 1) % FOLDS


def is_held_out(patient: Ints, seed: int) -> Flags:
    """The fifth of the training patients on which the ungrouped predictors are tuned."""
    return patient_folds(patient, f"held out/{seed}") == 0
