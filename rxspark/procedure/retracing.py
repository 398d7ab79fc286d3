"""Working one prescription out again, from the model and the visit's stored features."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.cluster import matrix
from rxspark.errors import InputError, StorageError
from rxspark.method.arrays import Floats
from rxspark.method.knn.neighbors import mean_outcome, nearest
from rxspark.procedure.deciding import PER_TREATMENT, STATUSES, decide_visits
from rxspark.procedure.explanation import Explanation, describe
from rxspark.procedure.parameters import Parameters

_NEIGHBORS = "group int, visit_id string, tie long, distance double, observed double, outcome double"


def explain_visit(
    tables: Mapping[str, DataFrame],
    visit_id: str,
    parameters: Parameters,
    references: DataFrame,
    config: Config,
    shown: int,
) -> Explanation:
    """`tables` are one run's. Only this visit and its neighbours come to the driver."""

    def rows(name: str) -> list[dict]:
        return [row.asDict() for row in tables[name].where(F.col("visit_id") == visit_id).collect()]

    if not (prescriptions := rows("prescriptions")):
        rejected = rows("rejected")
        cause = f"was rejected ({rejected[0]['reason']})" if rejected else "is not in this run"
        raise InputError(f"That visit {cause}, so it has no prescription.")
    stored = prescriptions[0] | rows("thresholds")[0] | rows("visit_features")[0]

    neighbors = _neighbors(references, np.array(stored["features"]), stored["patient_id"], parameters)
    means = np.full((1, len(parameters.groups)), np.nan)
    for group, own in neighbors.groupby("group"):
        means[0, group] = mean_outcome(own["outcome"].to_numpy()[None])[0]
    decided = decide_visits(parameters, config, pd.DataFrame([stored]), means).iloc[0]
    treatments = pd.DataFrame({name: decided[f"each_{name}"] for name in PER_TREATMENT}, index=parameters.treatments)
    treatments["status"] = np.take(STATUSES, treatments["status"])

    predictions = pd.DataFrame(rows("predictions")).set_index("treatment").reindex(treatments.index)
    compared = ["predicted_outcome", "probability"]
    same = np.allclose(treatments[compared], predictions[compared].astype(float), rtol=1e-9, atol=1e-12)
    if not same or any(decided[name] != stored[name] for name in ("recommended_treatment", "reason")):
        raise StorageError(
            f'The model "{stored["model_id"]}" no longer gives the stored prescription: it has been overwritten '
            "since, or the tables were edited. Prescribe again."
        )
    neighbors["treatment"] = np.take(parameters.treatments, neighbors["group"])
    return describe(decided, treatments, neighbors.groupby("group").head(shown), parameters, config)


def _neighbors(references: DataFrame, query: Floats, patient_id: str, parameters: Parameters) -> pd.DataFrame:
    """The visit's K nearest in each group, nearest first: within each batch, and then among those."""
    metrics = [(parameters.similarity_weights(m), group.neighbors) for m, group in enumerate(parameters.groups)]
    columns = [field.split()[0] for field in _NEIGHBORS.split(", ")]

    def search(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        for batch in batches:
            for group, rows in batch.sort_values("tie").groupby("group"):
                found = nearest(query[None], matrix(rows["features"]), *metrics[group])
                yield rows.iloc[found.rows[0]].assign(distance=found.distances[0])[columns]

    def keep(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.sort_values(["distance", "tie"]).head(metrics[rows["group"].iloc[0]][1])

    others = references.where(F.col("patient_id") != patient_id).withColumn("tie", F.xxhash64("visit_id"))
    found = others.mapInPandas(search, _NEIGHBORS).groupBy("group").applyInPandas(keep, _NEIGHBORS).collect()
    return pd.DataFrame(found, columns=columns).sort_values(["group", "distance", "tie"], ignore_index=True)
