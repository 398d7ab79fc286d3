"""Learning the encoder from the training visits, and applying it on the executors."""

from collections import defaultdict
from collections.abc import Iterator
from math import ceil

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DoubleType, IntegerType, StructType

from rxspark.engine.cluster import bucket, by_task, matrix
from rxspark.errors import InputError, quoted
from rxspark.method.encoding import Category, Encoder, Number, learn_numbers, summarise
from rxspark.procedure.visits import Visits
from rxspark.runtime.journal import Journal

MOST_LEVELS = 20_000
MOST_DIMENSIONS = 2_000
VALUES_PER_BATCH = 4_000_000


def learn_encoder(visits: Visits, least_level_visits: int, journal: Journal) -> Encoder:
    encoder = Encoder(_learn_numbers(visits), _learn_categories(visits, least_level_visits))
    idle = [number.column for number in encoder.numbers if not number.observed]
    idle += [category.column for category in encoder.categories if not category.indicators]
    if len(idle) == len(visits.kinds):
        raise InputError(f"No feature tells the training visits apart ({quoted(idle)}). List others.")
    if idle:
        journal.warn(f"These features are empty, or have no two common levels, and play no part: {quoted(idle)}.")
    if len(encoder.dimensions) > MOST_DIMENSIONS:
        raise InputError(
            f"The features and their levels make {len(encoder.dimensions):,} dimensions, and the limit is "
            f"{MOST_DIMENSIONS:,}. List fewer features, or raise model.min_level_visits."
        )
    return encoder


def encode(visits: DataFrame, encoder: Encoder) -> DataFrame:
    """Replace `numbers` and `labels` by `features`, with the places of the columns that were `imputed` and of
    the categories that had `new_levels`."""
    kept = StructType([field for field in visits.schema if field.name not in ("numbers", "labels")])

    def places(flags: np.ndarray) -> list[list[int]]:
        return [row.nonzero()[0].tolist() for row in flags]

    def transform(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in filter(len, batches):
            numbers, labels = matrix(batch.pop("numbers")), np.stack(batch.pop("labels").to_numpy())
            features, new = encoder.transform(numbers, labels)
            gaps = np.hstack([np.isnan(numbers), pd.isna(labels)])
            yield batch.assign(features=list(features), imputed=places(gaps), new_levels=places(new))

    schema = kept.add("features", ArrayType(DoubleType()))
    schema = schema.add("imputed", ArrayType(IntegerType())).add("new_levels", ArrayType(IntegerType()))
    return visits.mapInPandas(transform, schema)


def _learn_numbers(visits: Visits) -> tuple[Number, ...]:
    """Spark's own sums round differently from run to run, which could turn a tie between neighbours.
    These batches depend on the visit ids alone."""
    width = sum(kind != "categorical" for kind in visits.kinds.values())
    if not width:
        return ()

    def summarise_batch(batch: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"batch": batch["batch"].iloc[0], "summary": [summarise(matrix(batch["numbers"])).ravel()]})

    batches = ceil(visits.census.visits.total() * width / VALUES_PER_BATCH)
    values = visits.training.select(bucket(batches, "visit_id").alias("batch"), "numbers")
    rows = (
        by_task(values, batches, "batch").applyInPandas(summarise_batch, "batch int, summary array<double>").collect()
    )
    return learn_numbers(visits.kinds, [np.reshape(row.summary, (width, -1)) for row in sorted(rows)])


def _learn_categories(visits: Visits, least_visits: int) -> tuple[Category, ...]:
    names = [name for name, kind in visits.kinds.items() if kind == "categorical"]
    if not names:
        return ()
    levels = visits.training.select(F.posexplode("labels").alias("place", "level")).dropna()
    counted = levels.groupBy("place", "level").count()
    rows = counted.limit(MOST_LEVELS + 1).collect()
    if len(rows) > MOST_LEVELS:
        widest = counted.groupBy("place").count().orderBy(F.desc("count")).collect()[0]
        raise InputError(
            f'The categorical features have more than {MOST_LEVELS:,} levels, and "{names[widest.place]}" has '
            f"{widest['count']:,} of them. Group its values, or leave it out."
        )
    counts: defaultdict[int, dict[str, int]] = defaultdict(dict)
    for place, level, count in rows:
        counts[place][level] = count
    return tuple(Category.learn(name, counts[place], least_visits) for place, name in enumerate(names))
