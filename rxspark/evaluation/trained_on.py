"""Recognising the visits that a model was trained on, in a table that may number its visits in another way."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from rxspark.evaluation.follow_up import days
from rxspark.intake.cleaning import VISITS
from rxspark.intake.hashing import hash_ids, hash_numbers
from rxspark.method.arrays import Flags, Floats, Ints
from rxspark.method.labels import treatment_positions
from rxspark.procedure.batches import column_types, matrix
from rxspark.procedure.chance import Draw
from rxspark.procedure.driver import Driver, Rows
from rxspark.procedure.features import encode
from rxspark.procedure.parameters import Parameters

# A visit's `result` is its treatment and outcome. The `decoy` is its content with another treatment, which can match
# only by chance.
KEYS = ("same_id", "same_id_and_result", "same_features", "same_content", "decoy")
# Equal ids name the same visits if this share of them also agree in their result.
AGREEING = 0.9
# Equal features do so, under other ids, if the content matches this many times as often as the decoy.
BEYOND_CHANCE = 20
DAYS_IN_PERIOD = 30


def without_training_visits(
    driver: Driver, visits: Rows, model: Parameters, references: Rows, seed: int, notes: list[str]
) -> tuple[Rows, int]:
    """The other visits, and how many were left out. Anything that the user should know is added to the `notes`."""
    keyed = driver.map(visits, partial(_with_keys, model), ", ".join([VISITS, *(f"{key} long" for key in KEYS)]))
    known = driver.map(references[["visit_id", "group", "features", "observed"]], _reference_keys, "key long")
    marked = driver.keep(driver.found_in(keyed, KEYS, known))
    matches = driver.total(marked[[*KEYS, "trains"]], _count_matches, np.zeros(4, np.int64))
    by_id, agreeing, elsewhere, decoys = matches.tolist()
    is_seen = partial(_is_seen, agreeing >= AGREEING * by_id, elsewhere > BEYOND_CHANCE * max(decoys, 0.5))
    if agreeing < AGREEING * by_id:
        notes.append(
            "Some visits have the id of a training visit, but another treatment or outcome. They count as new unless "
            "their features are the same too. If they are old visits with corrected values, take them out of the table."
        )

    def count_outcomes(batch: pd.DataFrame) -> Counter[tuple[str, bool]]:
        rows = batch[batch["trains"]]
        return Counter(zip(_periods(rows), is_seen(rows).tolist(), strict=True))

    counts = driver.total(
        marked[[*KEYS, "trains", "visit_date", "treatment"]], count_outcomes, Counter[tuple[str, bool]]()
    )
    shares = {own: count / (count + counts[own, False]) for (own, seen), count in counts.items() if seen}

    def is_old(batch: pd.DataFrame) -> Flags:
        """A model keeps no visit that was lost. If all of those stayed, they would swell the new visits' losses. So
        they go at the rate at which the other visits of their period do."""
        share = np.array([shares.get(own, 0.0) for own in _periods(batch)])
        return np.where(batch["trains"], is_seen(batch), Draw("lost", seed, "visit_id").of(batch) < share)

    old = driver.total(marked, lambda batch: int(is_old(batch).sum()), 0)
    columns = list(column_types(VISITS))
    return driver.keep(driver.map(marked, lambda batch: batch[~is_old(batch)][columns], VISITS), now=True), old


def _is_seen(ids_hold: bool, features_tell: bool, batch: pd.DataFrame) -> Flags:
    """No single visit's outcome has a say, or leaving visits out would bias the estimate."""
    same_id, same_features = batch["same_id"].to_numpy(bool), batch["same_features"].to_numpy(bool)
    return (same_id & (ids_hold | same_features)) | (same_features & features_tell)


def _count_matches(batch: pd.DataFrame) -> np.ndarray:
    same_id, agreeing, _, content, decoy = batch[batch["trains"]][list(KEYS)].to_numpy(bool).T
    return np.sum([same_id, agreeing, content & ~agreeing, decoy & ~agreeing], axis=1)


def _periods(batch: pd.DataFrame) -> list[str]:
    """Without a date, the visits of a treatment stand in for those of a period."""
    pairs = zip(days(batch), batch["treatment"], strict=True)
    return [f"on {treatment}" if np.isnan(day) else str(day // DAYS_IN_PERIOD) for day, treatment in pairs]


def _keys(ids: pd.Series, features: Floats, group: Ints, outcome: Floats) -> list[Ints]:
    """The first four of KEYS."""
    by_id, by_features = hash_ids(ids), hash_numbers(features, np.zeros(len(ids), np.int64))
    result = np.column_stack([group, outcome]).astype(float)
    return [by_id, hash_numbers(result, by_id), by_features, hash_numbers(result, by_features)]


def _reference_keys(batch: pd.DataFrame) -> pd.DataFrame:
    keys = _keys(batch["visit_id"], matrix(batch["features"]), batch["group"].to_numpy(), batch["observed"].to_numpy())
    return pd.DataFrame({"key": np.concatenate(keys)})


def _with_keys(model: Parameters, batch: pd.DataFrame) -> pd.DataFrame:
    group, outcome = treatment_positions(batch["treatment"], model.treatments), batch["future_outcome"].to_numpy(float)
    keys = _keys(batch["visit_id"], encode(model.encoder, batch)[0], group, outcome)
    decoy = hash_numbers(np.column_stack([(group + 1) % len(model.treatments), outcome]), keys[2])
    return batch.assign(**dict(zip(KEYS, [*keys, decoy], strict=True)))
