"""What the `policy` settings mean for a list of treatments. Nothing here needs Spark."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np
import pandas as pd

from rxspark.config import Config, PolicySettings
from rxspark.errors import ConfigError, did_you_mean, quoted
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.labels import components, contains, label_key, positions
from rxspark.method.policy import Policy
from rxspark.procedure.parameters import recommendable

# How a rule stands for a visit. Only the first leaves its treatments open.
DOES_NOT_HOLD, HOLDS, UNKNOWN = 0, 1, 2


def paper_policy(config: Config, mode: str, xi: float) -> Policy:
    return Policy(mode == "randomized", xi, config.policy.epsilon, config.outcome.better == "higher")


def configured_policy(config: Config, treatments: Sequence[str], tuned_xi: float, mode: str | None = None) -> Policy:
    settings = config.policy
    costs = {label_key(treatment): cost for treatment, cost in settings.costs.items()}
    return Policy(
        randomized=(mode or settings.mode) == "randomized",
        xi=tuned_xi if settings.xi == "auto" else settings.xi,
        epsilon=settings.epsilon,
        higher_is_better=config.outcome.better == "higher",
        confident=settings.switch == "confident",
        min_gain=settings.min_gain,
        target=settings.target,
        costs=np.array([costs.get(label_key(treatment), 0.0) for treatment in treatments]),
    )


def coverage(settings: PolicySettings, treatments: Sequence[str]) -> Flags:
    """For each treatment and rule, whether the rule forbids a class in the treatment."""
    covered = [[any(_has(settings, t, name) for name in rule.forbid) for rule in settings.rules] for t in treatments]
    return np.array(covered, dtype=bool).reshape(len(treatments), len(settings.rules))


def prohibitions(
    settings: PolicySettings, treatments: Sequence[str], rules: Ints, current: pd.Series
) -> tuple[Flags, Flags]:
    """From how each rule stands for each visit: the forbidden treatments, and whether the current one is."""
    applies = rules != DOES_NOT_HOLD
    codes, labels = pd.factorize(current)
    return applies @ coverage(settings, treatments).T, (applies & coverage(settings, labels)[codes]).any(axis=1)


def class_matrix(treatments: Sequence[str], settings: PolicySettings) -> Floats:
    """A row per treatment, with a 1 for each of its classes: the parts of its name, and those declared."""
    parts = [[*components(name), *_declared(settings, name)] for name in treatments]
    keys = [set(map(label_key, own)) for own in parts]
    return np.array([[name in own for name in sorted(set().union(*keys))] for own in keys], dtype=float)


def check_names(settings: PolicySettings, fitted: Sequence[str], too_small: Sequence[str]) -> None:
    """Refuse a name that matches no treatment: misspelt, it would guard nothing."""
    known = [*fitted, *too_small]
    listed = {
        "never_recommend": [name for name in settings.never_recommend if name not in PolicySettings().never_recommend],
        "costs": list(settings.costs),
    }
    unknown = [(key, name) for key, names in listed.items() for name in names if positions([name], known)[0] < 0]
    unknown += [("classes", name) for name in settings.classes if not any(_within([t], name) for t in known)]
    forbidden = [name for rule in settings.rules for name in rule.forbid]
    for name in chain(forbidden, *settings.classes.values()):
        if re.search(r"[,;/|&]| (and|or|with) ", label_key(name)) and positions([name], known)[0] < 0:
            raise ConfigError(f'The policy names "{name}". Write a list as [a, b], and a combination as a+b.')
    unknown += [("rules", name) for name in forbidden if not any(_has(settings, t, name) for t in known)]
    for key, name in unknown:
        hint = did_you_mean(name, known) or f" The treatments are {quoted(known, 50)}."
        raise ConfigError(f'policy.{key} names "{name}", which matches no treatment.{hint}')
    if not recommendable(fitted, settings.never_recommend).any():
        raise ConfigError("policy.never_recommend bars every treatment that has a model. Allow at least one.")


def _declared(settings: PolicySettings, treatment: str) -> list[str]:
    """The classes declared for a treatment, or for any drug in it."""
    return [name for drug, classes in settings.classes.items() if _within([treatment], drug) for name in classes]


def _has(settings: PolicySettings, treatment: str, drug_class: str) -> bool:
    return _within([treatment, *_declared(settings, treatment)], drug_class)


def _within(labels: list[str], name: str) -> bool:
    """A combination, such as ace+arb, is within labels that have all its parts between them."""
    return all(any(contains(label, part) for label in labels) for part in components(name))
