"""The test visits of all repetitions, one after another, with every policy's scores."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from rxspark.evaluation.aipw.intervals import Estimate, estimate, evenness, noise_inflation
from rxspark.evaluation.aipw.scores import AipwScores, PolicyShift, score
from rxspark.evaluation.design.sample import Sample, is_test, next_in_round
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.nuisance.models import Nuisance
from rxspark.evaluation.policies.cross_fitting import Prescribed, Repetition, fixed_policies
from rxspark.evaluation.policies.reference_policies import BEST_SINGLE, TREE
from rxspark.method.arrays import Floats
from rxspark.method.cross_fitting import FOLDS
from rxspark.method.policy.switch_rule import NO_MODEL


class OutOfFoldScores:
    """`repetitions` holds those that could be scored, by their number. `visits` is the `sample` at these `rows`.

    A policy that learns nothing needs no splits, so its `fixed` scores are for the sample itself.
    """

    def __init__(self, study: Study, sample: Sample, nuisance: Nuisance, repetitions: Mapping[int, Repetition]) -> None:
        self.study, self.sample, self.nuisance, self.repetitions = study, sample, nuisance, repetitions
        parts = [np.flatnonzero(is_test(sample.patient, number, study.config.seed)) for number in repetitions]
        self.rows = np.concatenate([np.empty(0, np.int64), *parts])
        self.number = np.repeat(np.array(list(repetitions), int), list(map(len, parts)))
        self.visits = sample[self.rows]
        self.first_time = np.isin(np.arange(len(self.rows)), np.unique(self.rows, return_index=True)[1])
        self.configured = [own.configured for own in repetitions.values() if own.configured]
        self.outcome = nuisance.outcome(study, sample)
        self.fixed = {
            name: score(
                PolicyShift.from_probabilities(chances, sample.given, nuisance.propensity, self._unseen(name)),
                self.outcome,
            )
            for name, chances in fixed_policies(study, sample).items()
        }
        self._inflations: dict[tuple[str, str | None], float] = {}

    @cached_property
    def plan(self) -> PolicyShift:
        """The configured policy's."""
        return PolicyShift.joined([own.plan for own in self.configured])

    @cached_property
    def prescribed(self) -> Prescribed:
        return Prescribed.joined([own.prescribed for own in self.configured])

    @property
    def uses(self) -> float:
        """How often a tested visit appears, on average."""
        return float(1 / self.first_time.mean())

    @property
    def learned(self) -> list[str]:
        return list(next(iter(self.repetitions.values())).scores) if self.repetitions else [self.study.policy]

    def scores(self, policy: str) -> AipwScores:
        if policy in self.fixed:
            return self.fixed[policy][self.rows]
        return AipwScores.joined([repetition.scores[policy] for repetition in self.repetitions.values()])

    def estimate(self, policy: str, rows: Any = slice(None)) -> Estimate:
        """`rows` narrows a learned policy's test visits."""
        if policy in self.fixed:
            return estimate(self.fixed[policy], self.sample.patient, self.study.sign)
        if not self.repetitions:
            return Estimate(note="too few patients to split into training and test")
        inflation = self.inflation(policy)
        return estimate(self.scores(policy)[rows], self.visits.patient[rows], self.study.sign, inflation, self.uses)

    def inflation(self, policy: str, versus: str | None = None) -> float:
        """For a learned policy's gain over practice, or over another learned policy."""
        if (policy, versus) not in self._inflations:
            difference, echo = self.scores(policy).difference, self._echo(policy)
            unlearned = self.scores("current").difference if "current" in self.fixed else np.zeros(len(echo))
            if versus:
                unlearned = np.zeros(len(echo))
                difference, echo = difference - self.scores(versus).difference, echo - self._echo(versus)
            coupling = max(self._coupling(own) for own in (policy, versus or policy))
            self._inflations[policy, versus] = noise_inflation(
                difference, echo, unlearned, self.visits.patient, coupling
            )
        return self._inflations[policy, versus]

    def _coupling(self, policy: str) -> float:
        """The simple policies learn from the very scores that judge them. A stored model learned from none of them."""
        together = (min(len(self.repetitions), FOLDS) - 1) / (FOLDS - 1)
        return together * (1 if policy in (TREE, BEST_SINGLE) else 0 if self.study.model else evenness(self.outcome))

    def _echo(self, policy: str) -> Floats:
        echo = np.full(len(self.rows), np.nan)
        for number, repetition in self.repetitions.items():
            if next_in_round(number) in self.repetitions:
                echo[self.number == next_in_round(number)] = repetition.echoes[policy]
        return echo

    def _unseen(self, policy: str) -> Floats:
        return (self.sample.current == NO_MODEL) * float(policy == "current")
