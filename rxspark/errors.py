"""What rxspark raises. A message names the place, the cause and the cure, and shows no patient's data."""

from collections.abc import Iterable
from difflib import get_close_matches


class RxSparkError(Exception):
    """The root of every error that rxspark raises on purpose."""

    exit_code = 1


class ConfigError(RxSparkError):
    """A setting or an argument is invalid."""

    exit_code = 2


class InputError(RxSparkError):
    """The visits cannot be read or used."""

    exit_code = 3


class DriftError(InputError):
    """The visits differ from the training data, and drift.action is "fail"."""

    exit_code = 6


class SetupError(RxSparkError):
    """Java, Spark or Delta is missing or does not start."""

    exit_code = 4


class StorageError(RxSparkError):
    """A stored model or an output table is missing, damaged or cannot be written."""

    exit_code = 5


class RxSparkWarning(UserWarning):
    """The run goes on, but its user should know."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, with a leading space, or nothing if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[nearest[0]]}"?' if nearest else ""


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short if there are many."""
    listed = [f'"{name}"' for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")
