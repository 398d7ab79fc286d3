"""Scoring the policies of one predictor on one split's test visits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from rxspark.evaluation.aipw.scores import AipwScores, ByVisit, Endpoint, PolicyShift, of_given, score
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import IMPUTER, Study
from rxspark.evaluation.policies.direct_method import PaperTerms, imputation
from rxspark.evaluation.policies.fold_fit import Advice, FoldFit, plan_of
from rxspark.evaluation.policies.reference_policies import BEST_SINGLE, TREE, SimplePolicies
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.procedure.backend.batches import stacked
from rxspark.rules.eligibility import prohibitions


@dataclass(frozen=True)
class Split:
    """All visits and their outcome, with a mark on those that are `tested`, and on those that give the `echo`."""

    number: int
    sample: Sample
    outcome: Endpoint
    tested: Flags
    echo: Flags

    @property
    def asked(self) -> Flags:
        return self.tested | self.echo


@dataclass(frozen=True)
class Prescribed(ByVisit):
    """The configured policy's `choice`, and its predictor's view of the treatment given.

    `benefit` is the predicted gain of the best other treatment over the best single one, or NaN.
    """

    choice: Ints
    predicted: Floats
    benefit: Floats


@dataclass(frozen=True)
class Configured:
    """What only the configured predictor gives. `benefit` has the scores of the comparison in `Prescribed`.

    `single` is the best single treatment's column. The first split also learns the `tree` from all visits.
    """

    plan: PolicyShift
    prescribed: Prescribed
    benefit: AipwScores
    single: int
    tree: list[dict[str, Any]]


@dataclass
class Repetition:
    """By policy: the test visits' `scores`, and their outcomes as the paper would have `imputed` them.

    `echoes` are the differences that the policies score on the next split's test visits.
    """

    scores: dict[str, AipwScores] = field(default_factory=dict)
    echoes: dict[str, Floats] = field(default_factory=dict)
    imputed: dict[str, Floats] = field(default_factory=dict)
    unfitted: set[str] = field(default_factory=set)
    configured: Configured | None = None
    paper: PaperTerms | None = None

    @classmethod
    def merged(cls, parts: Sequence["Repetition"]) -> "Repetition":
        """Each predictor fills in its own part."""
        whole = cls()
        for name, value in (item for part in parts for item in vars(part).items() if item[1]):
            setattr(whole, name, getattr(whole, name) | value if isinstance(value, dict | set) else value)
        return whole


def score_predictor(name: str, trial: FoldFit, imputer: FoldFit | None, split: Split) -> Repetition:
    """The trials are for the visits that the split has `asked` about."""
    study, asked = trial.study, split.asked
    visits, target, tested = split.sample[asked], split.outcome[asked], split.tested[asked]
    policies: dict[str, Advice] = {
        policy: cache(partial(trial.prescribe, config)) for policy, config in study.policies(name).items()
    }
    if is_configured := name == study.config.model.predictor:
        simple = SimplePolicies(trial, split.sample, split.outcome)
        learned = simple.learn(~split.tested)
        policies[TREE] = simple.advice(learned.actions, asked)
        policies[BEST_SINGLE] = simple.advice(np.full(len(asked), learned.single), asked)

    result = Repetition(unfitted=set(np.delete(np.array(study.treatments, object), trial.columns)))
    plans = {policy: plan_of(study, advice, visits, target.propensity) for policy, advice in policies.items()}
    for policy, plan in plans.items():
        scores = score(plan, target)
        result.scores[policy], result.echoes[policy] = scores[tested], scores.difference[~tested]
    if imputer:
        chances = {policy: advice(None)[1][tested] for policy, advice in policies.items()}
        chances |= fixed_policies(study, visits[tested]) if name == IMPUTER else {}
        result.imputed, result.paper = imputation(imputer[tested], visits[tested], chances)
    if is_configured:
        advice = policies[study.policy]
        predicted, benefit = _benefit(trial, visits, target, learned.single)
        result.configured = Configured(
            plans[study.policy][tested],
            Prescribed(advice(None)[0], of_given(trial.predicted, visits.given), predicted)[tested],
            benefit[tested],
            learned.single,
            [] if split.number else simple.learn(np.ones(len(asked), bool)).nodes,
        )
    return result


def fixed_policies(study: Study, sample: Sample) -> dict[str, Floats]:
    """The policies that learn nothing. A row of zeros leaves the choice to the clinician."""
    groups = np.arange(study.groups)
    nothing = np.zeros((len(sample), study.groups))
    offered = study.can_be_given(sample.rows) if study.config.policy.must_start else True
    always = {
        f"always/{name}": np.broadcast_to((groups == group) * 1.0 * offered, nothing.shape)
        for group, name in enumerate(study.treatments)
    }
    current = (
        {} if study.config.policy.must_start else {"current": (sample.known_current(study)[:, None] == groups) * 1.0}
    )
    return current | {"standard_of_care": nothing} | always


def _benefit(trial: FoldFit, visits: Sample, target: Endpoint, single: int) -> tuple[Floats, AipwScores]:
    """For the visits that might have had either: the best other treatment against the best single one."""
    study, rows = trial.study, visits.rows
    forbidden = prohibitions(study.config.policy, study.treatments, stacked(rows["rules"]), rows["current_treatment"])[
        0
    ]
    possible = study.candidates & ~forbidden & ~target.clipped & ~np.isnan(trial.predicted)
    burden, treatments = np.where(possible, study.sign * trial.predicted, np.nan), np.eye(study.groups)
    others = np.where(possible & (treatments[single] == 0), burden, np.inf)
    benefit = burden[:, single] - others.min(axis=1)
    other, one = (
        score(PolicyShift.from_probabilities(treatments[choice], visits.given, target.propensity), target)
        for choice in (others.argmin(axis=1), np.full(len(visits), single))
    )
    return np.where(np.isfinite(benefit), benefit, np.nan), other - one
