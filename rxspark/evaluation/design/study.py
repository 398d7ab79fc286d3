"""What an evaluation compares: its predictors, and the policies on each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np
import pandas as pd
import pyarrow as pa

from rxspark.config import Config, PolicySettings
from rxspark.config.derived import for_outcome, with_policy
from rxspark.intake.outcomes import Outcome
from rxspark.intake.parsing import cells
from rxspark.intake.profiling.readers import ColumnReader
from rxspark.method.arrays import Flags, Floats
from rxspark.method.encoding import Encoder
from rxspark.method.folds import FOLDS
from rxspark.method.labels import treatment_positions
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.batches import stacked
from rxspark.procedure.backend.hash_sampling import Draw
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.data.feature_set import FeatureSet
from rxspark.procedure.data.follow_up import days, is_recent
from rxspark.procedure.data.leaks import Leak
from rxspark.procedure.data.responses import Responses
from rxspark.procedure.data.tallies import current_is_given
from rxspark.procedure.data.undeclared_follow_up import Undeclared
from rxspark.procedure.model.fitted_model import FittedModel
from rxspark.rules.classes import already_taken, recommendable
from rxspark.rules.designs import Design, design_of

MODES = ("deterministic", "randomized")
PAPER_PREDICTORS = ("lasso", "cart", "ols_knn", "rlad_knn")
NO_FEATURES = Encoder((), ())
# The predictor that fills in the paper's counterfactuals.
IMPUTER = "rlad_knn"


@dataclass(frozen=True)
class Extras:
    """The columns that only an evaluation reads. A visit's `extras` holds them as text, in this order.

    `propensities` has the column and its decimal mark, by treatment. `controls` has how to read each negative
    control, and whether it is written as yes and no. `advice` has the column of each policy that is given as one.
    """

    subgroups: Sequence[str] = ()
    propensities: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    controls: Mapping[str, tuple[ColumnReader, bool]] = field(default_factory=dict)
    advice: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        propensities = (name for name, _ in self.propensities.values())
        return [*self.subgroups, *propensities, *self.controls, *self.advice.values()]

    def column(self, rows: pd.DataFrame, name: str) -> np.ndarray:
        return stacked(rows["extras"])[:, self.names.index(name)]

    def control_values(self, rows: pd.DataFrame) -> Floats:
        values = np.empty((len(rows), len(self.controls)))
        for column, (name, (reader, is_flag)) in zip(values.T, self.controls.items(), strict=True):
            column[:] = reader.numbers(pa.array(self.column(rows, name), pa.string(), from_pandas=True), is_flag).values
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True)
class Study:
    """A stored `model` is judged as it is. Without one, each split fits its own.

    A visit after the day `horizon` is too recent to be judged. An outcome's survival model comes with its `encoder`.
    Each of the `others` outcomes has a study in which it takes the main one's place.

    The models learn from a `share` of the patients, who are the sample. The other patients are only scored.
    The study `is_confounded` if the sparse features that screening leaves out are known to bias it.
    """

    config: Config
    features: FeatureSet
    outcome: Outcome
    treatments: list[str]
    extras: Extras
    leaks: Sequence[Leak] = ()
    horizon: float = inf
    model: FittedModel | None = None
    undeclared: Undeclared | None = None
    encoder: Encoder = NO_FEATURES
    others: Mapping[str, "Study"] = field(default_factory=dict)
    share: float = 1.0
    large_sites: Sequence[str] = ()
    is_confounded: bool = False

    def with_others(self, outcomes: Mapping[str, Outcome]) -> "Study":
        def study(name: str) -> Study:
            own = for_outcome(self.config, name)
            config = self.config.model_copy(update={"columns": own.columns, "outcome": own.outcome})
            return replace(self, config=config, outcome=outcomes[name], extras=Extras(), undeclared=None)

        return replace(self, others={name: study(name) for name in outcomes})

    def learn_encoder(self, rows: pd.DataFrame) -> Encoder:
        return self.features.learn(InMemory(), rows, len(rows), self.outcome, self.config)[0]

    @property
    def responses(self) -> Responses:
        return Responses(self.outcome, self.encoder, self.treatments)

    @property
    def groups(self) -> int:
        return len(self.treatments)

    @property
    def has_baselines(self) -> bool:
        return self.config.evaluation.baselines and not self.model

    @property
    def predictors(self) -> list[str]:
        return list(dict.fromkeys([*PAPER_PREDICTORS * self.has_baselines, self.config.model.predictor]))

    @property
    def splits(self) -> int:
        """A stored model is tested on every visit once. Further rounds would test nobody outside the sample."""
        repetitions = self.config.evaluation.repetitions
        return FOLDS if self.model else repetitions if self.share == 1 else min(repetitions, FOLDS)

    @property
    def draw(self) -> Draw:
        """The sample's units are those whose draw is lowest."""
        return Draw("evaluation", self.config.seed, "unit" if self.config.columns.site else "patient_id")

    def with_units(self, backend: Backend, visits: Rows) -> Rows:
        """With sites, add each patient's `home`, and the `unit` that is sampled: herself at one of the `large_sites`,
        and otherwise her whole site, since a patient or two would say nothing of it."""
        if not self.config.columns.site:
            return visits
        visits = backend.with_home(visits)
        is_small = backend.recoded(visits["home"], dict.fromkeys(["", *self.large_sites], False), True)
        unit = backend.first_known(backend.only_where(visits["home"], is_small), visits["patient_id"])
        return backend.with_columns(visits, unit=unit)

    @property
    def without_baselines(self) -> "Study":
        evaluation = self.config.evaluation.model_copy(update={"baselines": False})
        return replace(self, config=self.config.model_copy(update={"evaluation": evaluation}))

    @property
    def policy(self) -> str:
        """The name of the policy that `run` would follow."""
        return self._name(self.config.model.predictor, self.config.policy.mode, self.config.guarded)

    @property
    def candidates(self) -> Flags:
        return recommendable(self.treatments, self.config.policy.never_recommend)

    @property
    def sign(self) -> int:
        return self.config.outcome.sign

    @property
    def design(self) -> Design:
        return design_of(self.config.policy)

    @property
    def current_is_given(self) -> bool:
        return current_is_given(self.config)

    def settings_to_fit(self, predictor: str) -> Config:
        """The user's own for her predictor. Any other goes without the guards, and without the pooled model.

        A split's budget is priced later, and it needs no model of an outcome that plays no part in the choice. Nor
        does it tune ξ, unless a policy is randomized.
        """
        if predictor == self.config.model.predictor:
            counted = {name: other for name, other in self.config.other_outcomes.items() if other.counts}
            own = with_policy(self.config.model_copy(update={"other_outcomes": counted}), budget=None)
            return own if self.has_baselines or own.policy.mode == "randomized" else with_policy(own, xi=1.0)
        model = self.config.model.model_copy(update={"predictor": "pooled" if predictor == "pooled" else "rlad_knn"})
        return self._unguarded.model_copy(update={"model": model})

    def policies(self, predictor: str) -> dict[str, Config]:
        """The paper's two policies on a predictor and, on the configured predictor, the two with the guards."""
        if not self.has_baselines:
            return {self.policy: self.config}
        variants = {False: self._unguarded}
        if predictor == self.config.model.predictor and self.config.guarded:
            variants[True] = self.config
        return {
            self._name(predictor, mode, guarded): with_policy(config, mode=mode)
            for guarded, config in variants.items()
            for mode in MODES
        }

    def eligible_rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The visits whose treatment has a model, and whose outcome was due."""
        recent = is_recent(days(rows), rows["no_outcome_reason"], self.horizon)
        return rows[(treatment_positions(rows["treatment"], self.treatments) >= 0) & ~recent]

    def can_be_given(self, rows: pd.DataFrame) -> Flags:
        """For each visit and treatment. Where one must start, those that she takes already cannot."""
        return ~already_taken(self.config.policy, self.treatments, rows["current_treatment"])

    def known_propensities(self, rows: pd.DataFrame) -> Floats:
        """A column for each entry of `evaluation.propensities`."""
        known = self.config.evaluation.propensities
        propensities = np.empty((len(rows), len(known)))
        for column, (treatment, value) in zip(propensities.T, known.items(), strict=True):
            if isinstance(value, float):
                column[:] = value
            else:
                name, decimal = self.extras.propensities[treatment]
                column[:] = [cells.number(cell, decimal) for cell in self.extras.column(rows, name)]
        return propensities

    @property
    def _unguarded(self) -> Config:
        kept = "mode", "xi", "epsilon", "never_recommend", "design", "must_start"
        policy = PolicySettings(**{key: getattr(self.config.policy, key) for key in kept})
        return self.config.model_copy(update={"policy": policy, "other_outcomes": {}})

    @staticmethod
    def _name(predictor: str, mode: str, guarded: bool) -> str:
        return f"{predictor}/{mode}{'/guarded' * guarded}"
