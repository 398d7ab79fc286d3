"""Small visit tables with a planted answer, and helpers to run them."""

import numpy as np
import pandas as pd
from deltalake import DeltaTable

from rxspark.api import as_table, read_training
from rxspark.config import as_config
from rxspark.intake.tables.table import Table
from rxspark.runtime.journal import Journal

COLUMNS = {
    "visit_id": "visit_id",
    "patient_id": "patient_id",
    "treatment": "treatment",
    "current_treatment": "current",
    "current_outcome": "now",
    "future_outcome": "later",
    "features": ["age", "marker", "smoker", "site"],
}
QUICK = {"penalty": 0.01, "neighbors": 8, "subsamples": 5}


def settings(**sections):
    """A configuration that needs no tuning, with some of its sections updated."""
    base = {"columns": COLUMNS, "model": QUICK, "policy": {"xi": 2}}
    return base | {k: base.get(k, {}) | v if isinstance(v, dict) else v for k, v in sections.items()}


def planted(n=300, seed=0):
    """A suits a high marker, B a low one, and C nobody."""
    rng = np.random.default_rng(seed)
    treatment, marker = rng.choice(["A", "B", "C"], n), rng.normal(size=n).round(2)
    now = rng.normal(8, 1, n).round(1)
    effect = np.select([treatment == "A", treatment == "B"], [-marker, marker], 1.0)
    return pd.DataFrame(
        {
            "visit_id": [f"{i:04d}" for i in range(n)],
            "patient_id": [f"p{i // 3}" for i in range(n)],
            "treatment": treatment,
            "current": rng.choice(["A", "B", "C"], n),
            "now": now,
            "later": (4 + 0.5 * now + effect + rng.normal(0, 0.2, n)).round(2),
            "age": np.where(rng.random(n) < 0.1, np.nan, rng.integers(30, 90, n)),
            "marker": marker,
            "smoker": rng.random(n) < 0.3,
            "site": rng.choice(["Nord", "Süd", "Côte d’Or"], n),
        }
    )


GUARDED = settings(
    model={"predictor": "pooled"},
    policy={
        "switch": "confident",
        "support": True,
        "min_gain": 0.1,
        "target": 6.5,
        "costs": {"c+a": 0.2},
        "rules": [{"when": "potassium > 5.5", "forbid": ["A"]}, {"when": "age >= 88", "forbid": ["B"]}],
    },
)


def demanding():
    """For GUARDED. Nobody under 45 was given B, and the outcome ripples, so that the shared model takes trees."""
    data = planted(1200).replace({"C": "C+A"})
    data = data[(data["treatment"] != "B") | ~(data["age"] < 45)].reset_index(drop=True)
    data["later"] += np.sin(12 * data["now"]) + 50 * (data.index % 97 == 0)
    data["potassium"] = np.resize(["4.1", "6", "4.4", "", "3.9", "haemolysed", "4", "5.5"], len(data))
    data.loc[0, ["marker", "later", "age"]] = 60, np.nan, 60
    data.loc[32, ["marker", "later", "age"]] = 9, np.nan, 60
    return data


def spoiled(visits):
    """The visits as text, with a fault or an oddity in each of the first 27 rows."""
    data = visits.astype(str)
    for row, column, value in [
        (0, "visit_id", " "),
        (1, "patient_id", "NA"),
        (2, "current", ""),
        (3, "marker", "14-16"),
        (4, "later", "pending"),
        (5, "now", "1e999"),
        (6, "later", "."),
        (7, "treatment", "NULL"),
        (8, "now", ""),
        (9, "treatment", " a "),
        (9, "current", "b"),
    ]:
        data.loc[row, column] = value
    data.loc[10:14, ["treatment", "current"]] = "rare'; --"
    data.loc[10:11, "now"] = ["3", "12"]
    data.loc[6, ["site", "marker"]] = "Atlantis", "1000"
    data.loc[15:24, "age"] = [*["999"] * 7, "> 89", "UNK", "20240301"]
    data.loc[25:26, ["site", "later"]] = ".a"
    return data


def read(frame, **sections):
    """The visits in a DataFrame of either kind, or in a table from a file."""
    config = as_config(settings(**sections))
    return read_training(frame if isinstance(frame, Table) else as_table(frame, config), config, Journal())


def collect(frame):
    """A result table in a fixed order, without the ids that differ between runs."""
    frame = frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
    frame = frame.drop(columns=["run_id", "model_id"], errors="ignore")
    return frame.sort_values([c for c in ("visit_id", "treatment", "part") if c in frame], ignore_index=True)


def assert_same(one, other):
    for table in ("prescriptions", "thresholds", "predictions"):
        pd.testing.assert_frame_equal(collect(getattr(one, table)), collect(getattr(other, table)), check_exact=True)


def assert_explained(explanation, result):
    """Against a result in pandas."""
    visit = f"visit_id == '{explanation.visit_id}'"
    stored = collect(result.predictions.query(visit)).drop(columns="visit_id")
    pd.testing.assert_frame_equal(explanation.treatments[stored.columns], stored, check_exact=True)
    prescription = result.prescriptions.query(visit)[["recommended_treatment", "reason"]].iloc[0]
    assert (explanation.recommended_treatment, explanation.reason) == tuple(prescription)
    np.testing.assert_equal(explanation.threshold, result.thresholds.query(visit)["threshold"].iloc[0])


def delta(folder, table):
    """Read an output table without Spark."""
    return DeltaTable(str(folder / table)).to_pyarrow_dataset().to_table().to_pandas()


def versions(folder):
    return {path.name: DeltaTable(str(path)).version() for path in folder.iterdir() if path.is_dir()}
