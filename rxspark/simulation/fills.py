"""The drug records that simulated care leaves behind."""

import numpy as np
import pandas as pd

from rxspark.method.arrays import Flags
from rxspark.simulation.care import LAST_DAY, Care

SUPPLY_DAYS = 90
# The most days by which a first fill follows its visit, and by which a refill comes early or late.
DELAY, EARLY, LATE = 5, 15, 25
ORDERED, DISPENSED = 32838, 32825


def fills(care: Care, taking: Flags, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each record of a drug that patients were `taking` after some of their visits.

    In tidy records each fill follows the last, and a stop shows as an early `end`. In others refills come early or
    late, a stop leaves supply over, and some records are orders with refills, lack an end or reverse a claim.
    """
    edges = np.diff(np.pad(taking, ((0, 0), (1, 1))).astype(int), axis=1)
    days, untidy = np.pad(care.days, ((0, 0), (0, 1)), constant_values=2 * LAST_DAY), not care.patients.simulation.tidy
    person, stop = np.nonzero(edges > 0)[0], days[edges < 0]
    day = runs_out = days[edges > 0] + untidy * rng.integers(0, DELAY + 1, len(person))
    is_order, parts = untidy & (rng.random(len(person)) < 0.2), list[pd.DataFrame]()
    while not parts or (day < np.minimum(stop, LAST_DAY)).any():
        rows = pd.DataFrame({"person": person, "day": day, "stop": stop, "is_order": is_order})
        parts.append(rows[(day < stop) & care.on_record(person, day)])
        runs_out = np.maximum(runs_out, day) + SUPPLY_DAYS
        day = runs_out + untidy * rng.integers(-EARLY, LATE + 1, len(person))

    rows = pd.concat(parts, ignore_index=True)
    rows["days_supply"] = np.where(rows["is_order"], SUPPLY_DAYS // 3, SUPPLY_DAYS)
    rows["end"] = rows["day"] + rows["days_supply"] - 1.0
    if untidy:
        rows.loc[rng.random(len(rows)) < 0.1, "end"] = np.nan
        rows = pd.concat([rows, rows[rng.random(len(rows)) < 0.003].assign(days_supply=-SUPPLY_DAYS)])
    else:
        rows["end"] = np.minimum(rows["end"], rows["stop"] - 1)
    kinds = {"refills": 2 * rows["is_order"].astype(int), "type": np.where(rows["is_order"], ORDERED, DISPENSED)}
    return rows.assign(**kinds).drop(columns=["stop", "is_order"])
