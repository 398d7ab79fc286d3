"""Treatments and category levels: when two spellings mean the same."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from rxspark.method.arrays import Ints

TRUE, FALSE = ("true", "yes", "y"), ("false", "no", "n")
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+")


def label_key(label: str) -> str:
    """What is left of a label without case, padding, repeated spaces, or a whole number's ".0"."""
    key = " ".join(unicodedata.normalize("NFC", label).casefold().split())
    whole = _WHOLE_NUMBER.fullmatch(key)
    return whole[1] if whole else key


def merge_spellings(counts: Mapping[str, int]) -> dict[str, Counter[str]]:
    """Group spellings under the commonest one, in alphabetical order."""
    by_key: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for spelling in sorted(counts):
        by_key[label_key(spelling)][spelling] = counts[spelling]
    return {by_key[key].most_common(1)[0][0]: by_key[key] for key in sorted(by_key)}


def components(treatment: str) -> list[str]:
    """The parts of a combination's name."""
    return [part.strip() for part in re.split(r"[+/,;&|]| and | with ", label_key(treatment)) if part.strip()] or [
        label_key(treatment)
    ]


def contains(treatment: str, drug_class: str) -> bool:
    """Whether a class's words stand in one part of a treatment's name, and are not negated there.

    "ace" is in "ACE+ccb" and "ace_inhibitor", and not in "placebo" or "non-ace".
    """

    def words(label: str) -> str:
        return " ".join(re.findall(r"\d+\.\d+|[^\W_]+", label)) or label

    pattern = rf"(?<! no)(?<! non)(?<! without) {re.escape(words(label_key(drug_class)))} "
    return any(re.search(pattern, f" {words(part)} ") for part in components(treatment))


def positions(labels: Iterable[str | None], known: Sequence[str]) -> Ints:
    """Each label's place in `known`, or −1 if it is missing or unknown."""
    place = {label_key(label): index for index, label in enumerate(known)}
    codes, spellings = pd.factorize(np.asarray(labels, dtype=object))
    return np.array([*(place.get(label_key(spelling), -1) for spelling in spellings), -1])[codes]
