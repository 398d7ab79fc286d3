"""`fit` and `prescribe` on a pandas DataFrame against `rxspark run`, on the simulated diabetes cohort."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from deltalake import DeltaTable
from measuring import command, timed

import rxspark
from rxspark.simulation.visits import Simulation

FOLDER = Path("out/bench/in_memory").absolute()
SINGLE_VISITS = 200


def fit_and_prescribe(config):
    visits = pd.read_parquet(FOLDER / "visits.parquet")
    model = rxspark.fit(visits, config)
    return model, model.prescribe(visits).prescriptions


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    visits, config = rxspark.simulated_visits("diabetes"), FOLDER / "c.yaml"
    visits.to_parquet(FOLDER / "visits.parquet")
    config.write_text(str({"input": "visits.parquet", "output": "out"} | Simulation().settings()))
    rxspark.WeightedKNNRegressor(1).fit([[0], [1]], [0, 1]).predict([[0]])  # compiles the search, once for both

    on_spark = command("run", "-c", config)[0]
    in_memory, (model, prescriptions) = timed(fit_and_prescribe, config)
    stored = DeltaTable(FOLDER / "out" / "prescriptions").to_pyarrow_dataset().to_table().to_pandas()
    stored = stored.sort_values("visit_id")
    same = (stored["recommended_treatment"].to_numpy() == prescriptions["recommended_treatment"].to_numpy()).mean()
    print(f"{len(visits):,} visits: run {on_spark:.1f} s, pandas {in_memory:.1f} s, ratio {on_spark / in_memory:.1f}")
    print(f"the same prescription for {same:.2%}")

    warnings.simplefilter("ignore", rxspark.RxSparkWarning)
    seconds = [
        timed(lambda row: model.prescribe(row).prescriptions, visits[i : i + 1])[0] for i in range(SINGLE_VISITS)
    ]
    print(
        f"one visit: median {1000 * np.median(seconds):.0f} ms, slowest of {SINGLE_VISITS} {1000 * max(seconds):.0f} ms"
    )


if __name__ == "__main__":
    main()
