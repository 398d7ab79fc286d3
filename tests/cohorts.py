"""Small visit tables with a planted answer, and helpers to run them."""

import numpy as np
import pandas as pd
from deltalake import DeltaTable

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


def collect(frame):
    """A result table in a fixed order, without the ids that differ between runs."""
    frame = frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
    frame = frame.drop(columns=["run_id", "model_id"], errors="ignore")
    return frame.sort_values([c for c in ("visit_id", "treatment") if c in frame], ignore_index=True)


def assert_same(one, other):
    for table in ("prescriptions", "thresholds", "predictions"):
        pd.testing.assert_frame_equal(collect(getattr(one, table)), collect(getattr(other, table)), check_exact=True)


def delta(folder, table):
    """Read an output table without Spark."""
    return DeltaTable(str(folder / table)).to_pyarrow_dataset().to_table().to_pandas()


def versions(folder):
    return {path.name: DeltaTable(str(path)).version() for path in folder.iterdir() if path.is_dir()}
