"""Which treatments a name in the `policy` settings stands for."""

import re
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from rxspark.config import PolicySettings
from rxspark.errors import ConfigError, did_you_mean, quoted
from rxspark.method.arrays import Flags, Floats
from rxspark.method.labels import components, contains, label_key, positions


def coverage(settings: PolicySettings, treatments: Sequence[str]) -> Flags:
    """For each treatment and rule, whether the rule forbids a class in the treatment."""
    covered = [[any(_has(settings, t, name) for name in rule.forbid) for rule in settings.rules] for t in treatments]
    return np.array(covered, dtype=bool).reshape(len(treatments), len(settings.rules))


def recommendable(treatments: Iterable[str], never: Iterable[str]) -> Flags:
    barred = {label_key(label) for label in never}
    return np.array([label_key(treatment) not in barred for treatment in treatments], dtype=bool)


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
