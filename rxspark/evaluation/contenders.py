"""The policies under evaluation, as action probabilities for a split's test visits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rxspark.config import Config
from rxspark.evaluation.sample import Sample
from rxspark.evaluation.split import Forecaster, Study
from rxspark.method.arrays import Flags, Ints
from rxspark.method.policy import Decision, Forecast, Policy, Situation
from rxspark.rules.classes import configured_policy, paper_policy

MODES = ("deterministic", "randomized")


def configured_name(config: Config, mode: str | None = None) -> str:
    """The name of the policy that `run` would follow."""
    return f"{config.model.predictor}/{mode or config.policy.mode}{'/guarded' * config.policy.guarded}"


@dataclass(frozen=True)
class Rulebook:
    """A policy, with what it may recommend to each test visit."""

    policy: Policy
    situation: Situation
    forbidden: Flags

    @classmethod
    def paper(cls, study: Study, forecaster: Forecaster, test: Sample, xi: float, mode: str) -> "Rulebook":
        fitted = np.isin(np.arange(len(study.treatments)), list(forecaster.groups))
        allowed = np.broadcast_to(study.candidates & fitted, test.forbidden.shape)
        now = test.now if study.config.columns.current_outcome else None
        situation = Situation(test.current, now, allowed, test.draw)
        return cls(paper_policy(study.config, mode, xi), situation, np.zeros_like(allowed))

    @classmethod
    def configured(
        cls, study: Study, forecaster: Forecaster, test: Sample, xi: float, mode: str | None = None
    ) -> "Rulebook":
        plain = cls.paper(study, forecaster, test, xi, MODES[0]).situation
        situation = replace(plain, allowed=plain.allowed & ~test.forbidden, must_stop=test.must_stop)
        if support := forecaster.common.support:
            features = test.features(forecaster.common.encoder)
            far = support.far(features)
            situation = replace(situation, allowed=situation.allowed & support.supported(features), far=far)
        return cls(configured_policy(study.config, study.treatments, xi, mode), situation, test.forbidden)

    def decide(self, forecast: Forecast, current: Ints) -> Decision:
        """Decide as if these were the current treatments."""
        must_stop = np.where(current >= 0, self.forbidden[np.arange(len(current)), current], self.situation.must_stop)
        return self.policy.decide(forecast, replace(self.situation, current=current, must_stop=must_stop))


def rulebooks(study: Study, forecaster: Forecaster, test: Sample, xi: float) -> Iterator[tuple[str, Rulebook]]:
    """The paper's two policies on a predictor and, on the configured predictor, the two with the guards."""
    config = study.config
    for mode in MODES:
        yield f"{forecaster.name}/{mode}", Rulebook.paper(study, forecaster, test, xi, mode)
    for mode in MODES if forecaster.name == config.model.predictor and config.policy.guarded else ():
        yield configured_name(config, mode), Rulebook.configured(study, forecaster, test, xi, mode)
