"""Telling the visits that are too recent for an outcome from those that were lost."""

from collections import Counter
from math import inf

import numpy as np
import pandas as pd

from rxspark.intake.parsing.missingness_reasons import TOO_RECENT
from rxspark.method.arrays import Flags, Floats

COLUMNS = ["visit_date", "treatment", "trains", "no_outcome_reason"]
# Outcomes are not due yet where fewer visits have one than this share of the usual.
DUE = 0.5
# Visits that do have an outcome are set aside only if this many more around them lack one.
MIN_WAITING = 10


def days(rows: pd.DataFrame) -> Floats:
    """Each visit's date as a number, or NaN."""
    return np.array([np.nan if pd.isna(date) else date.toordinal() for date in rows["visit_date"]], float)


def is_recent(day: Floats, reason: pd.Series, horizon: float) -> Flags:
    """After the horizon even a visit with an outcome is set aside, since those that come in first are not typical."""
    return (day > horizon) | reason.isin([TOO_RECENT]).to_numpy()


def tally(batch: pd.DataFrame) -> Counter[tuple[float, str, bool, str]]:
    """Visits by day, treatment, whether they have an outcome, and the reason for none. No date is -inf."""
    reasons = batch["no_outcome_reason"].fillna("")
    dated = np.nan_to_num(days(batch), nan=-inf).tolist()
    return Counter(zip(dated, batch["treatment"], batch["trains"].tolist(), reasons, strict=True))


def as_frame(counts: Counter[tuple[float, str, bool, str]]) -> pd.DataFrame:
    rows = [(*key, count) for key, count in sorted(counts.items())]
    return pd.DataFrame(rows, columns=["day", "treatment", "has_outcome", "reason", "visits"])


def find_horizon(counts: pd.DataFrame) -> float:
    """The last day whose outcomes were due, from the tally `as_frame`. A visit that says it was lost has no say."""
    counts = counts[(counts["day"] > -inf) & counts["reason"].isin(["", TOO_RECENT])]
    by_day = counts.assign(known=counts["visits"] * counts["has_outcome"]).groupby("day")[["known", "visits"]].sum()
    known, visits = by_day["known"].to_numpy(), by_day["visits"].to_numpy()
    if not known.any():
        return inf
    early = known.cumsum() - known < known.sum() / 2
    usual = known[early].sum() / visits[early].sum()
    # Going back from the last day: how many outcomes the later visits fall short by, until a stretch that has its own.
    shortfall, min_shortfall = np.append(0, (DUE * usual * visits - known)[:0:-1].cumsum()), DUE * MIN_WAITING
    peak = np.maximum.accumulate(shortfall)
    shortfall = shortfall[np.cumsum(peak - shortfall > np.maximum(min_shortfall, peak / 10)) == 0]
    last = -1 - int(shortfall.argmax()) if shortfall.max() >= min_shortfall else int(np.flatnonzero(known)[-1])
    return float(by_day.index[last])
