"""Deciding whether the outcome is a measurement, an event or a count, from the training visits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rxspark.config.settings import OutcomeSettings
from rxspark.errors import InputError, plural, quoted
from rxspark.intake.parsing import cells
from rxspark.intake.parsing.missing_codes import CUSTOMARY, is_code_among_numbers
from rxspark.intake.profiling.column_stats import ColumnStats, level_of
from rxspark.intake.profiling.profiles import MAX_LABELS, MOSTLY, Profile
from rxspark.method.histogram import Histogram
from rxspark.method.labels import label_key
from rxspark.method.links import OutcomeKind

# The level that is the event, and the one that is not.
Event = tuple[str, str]
YES_NO = "1", "0"
# A median says little about an outcome that has one value this often, or that counts up to no more than SMALL_COUNT.
MASS, SMALL_COUNT = 0.4, 2


def with_flag_codes(found: Profile, stats: ColumnStats) -> ColumnStats:
    """Beside nothing but 0 and 1, a number such as 8 or -9 is a code, however rare. A -1 could be a third level."""
    values = set(_believed(found, stats).values.tolist())
    others = values - {0, 1}
    if not (stats.numbers and {0, 1} < values and others <= set(CUSTOMARY.tolist()) - {-1}):
        return stats
    numbers = replace(stats.numbers, codes=tuple(sorted({*stats.numbers.codes, *others})), low=0.0, high=1.0)
    return replace(stats, numbers=numbers)


def find_kind(
    where: str, found: Profile, stats: ColumnStats, declared: Sequence[str], settings: OutcomeSettings
) -> tuple[OutcomeKind, Event | None]:
    """`where` names the column for an error, and `declared` are its missing values."""
    values, named = _believed(found, stats), settings.event and level_of(settings.event)
    is_text, levels = _is_text(found), _levels(found, stats, declared, named)
    asked = settings.kind == "binary" or named
    if asked or (settings.kind == "auto" and levels and (is_text or levels <= set(YES_NO))):
        if levels <= set(YES_NO) or _is_mostly_yes_no(found, stats):
            levels = set(YES_NO)
        if event := _event(where, levels, named, insist=bool(asked)):
            return "binary", event
    if settings.kind == "count" and values.total and values.values[0] < 0:
        raise InputError(f"{where} has negative values, so it is no count. Correct them, or change outcome.kind.")
    return (_from_values(values) if settings.kind == "auto" else settings.kind), None


def current_event(found: Profile, stats: ColumnStats, declared: Sequence[str], event: Event) -> Event | None:
    """How to read the current outcome: in the event's two levels, as yes and no, or not as an event at all."""
    if _levels(found, stats, declared, event[0]) <= set(event):
        return event
    return YES_NO if _is_text(found) and _is_mostly_yes_no(found, stats) else None


def _event(where: str, levels: set[str], named: str | None, insist: bool) -> Event | None:
    if len(levels) > 2:
        if insist:
            count = f"over {MAX_LABELS} values" if len(levels) > MAX_LABELS else plural(len(levels), "value")
            raise InputError(
                f"{where} has {count}, and a binary outcome has two. Merge them, or list those that "
                "mean missing under columns.missing_values."
            )
        return None
    if named is None and levels == set(YES_NO):
        return YES_NO
    if named in levels:
        return named, min(levels - {named}, default="")
    shown = "yes and no, or 1 and 0" if levels == set(YES_NO) else quoted(sorted(levels))
    problem = "outcome.event is none of them" if named else "which is the event cannot be told"
    raise InputError(
        f"{where} holds {shown}, and {problem}. Set outcome.event to the one whose risk is to be predicted."
    )


def _is_text(found: Profile) -> bool:
    return found.measured < 0.5 or found.booleans > found.numbers


def _is_mostly_yes_no(found: Profile, stats: ColumnStats) -> bool:
    """The rows with other cells are then rejected."""
    if _is_text(found):
        has_both = set(YES_NO) <= set(map(level_of, found.labels))
        return has_both and found.booleans >= MOSTLY * (found.filled - found.coded)
    values = _believed(found, stats)
    flags = values.counts[np.isin(values.values, (0, 1))]
    return len(flags) == 2 and values.total - flags.sum() <= (1 - MOSTLY) * flags.min()


def _levels(found: Profile, stats: ColumnStats, declared: Sequence[str], kept: str | None) -> set[str]:
    """The column's distinct values. The level `kept` is no code, whatever it looks like."""
    if not _is_text(found):
        return set(map(cells.spelled, _believed(found, stats).values.tolist()))
    missing = set(map(label_key, declared))
    known = (own for own in found.labels if label_key(own) not in missing)
    return {level_of(own) for own in known if level_of(own) == kept or not is_code_among_numbers(own)}


def _believed(found: Profile, stats: ColumnStats) -> Histogram:
    """The column's numbers, without its codes and wild values."""
    customary = {
        own: count for own, count in found.customary.items() if not (stats.numbers and own in stats.numbers.codes)
    }
    values = found.values + Histogram.from_values(np.array(list(customary)), np.array(list(customary.values())))
    return values.within(stats.numbers.low, stats.numbers.high) if stats.numbers else values


def _from_values(values: Histogram) -> OutcomeKind:
    if len(values.values) < 2:
        return "continuous"
    shares, is_whole = values.counts / values.total, not (values.values % 1).any()
    if values.values[0] == 0 and (shares[0] >= MASS or (is_whole and values.quantile(0.5) <= SMALL_COUNT)):
        return "count"
    return "massed" if shares.max() >= MASS else "continuous"
