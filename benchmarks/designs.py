"""Does `cohort`, followed by `evaluate`, find a drug's true effect in simulated records? Both designs, over many seeds.

The effect is that of starting an oral drug, among the visits of untreated patients. Its truth is found by replaying
each such visit of the `decisions` cohort under both choices.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import rxspark
from rxspark.config import SparkSettings
from rxspark.runtime.session import open_session
from rxspark.simulation.records import CHUNK_PATIENTS, FIRST_PERSON, TABLES, simulate_table
from rxspark.simulation.visits import Simulation
from rxspark.simulation.vocabulary import Vocabulary

FOLDER, DESIGNS = Path("out/bench/designs"), ("decisions", "lines")
WORLDS = [(records, effect) for effect in (1, 0) for records in ("tidy", "untidy")]
# The tuning is fixed to save time. The contrast does not depend on it.
SETTINGS = {
    "model": {"predictor": "pooled", "penalty": 0.01, "neighbors": 50, "subsamples": 5},
    "policy": {"switch": "confident", "xi": 10},
    "evaluation": {"baselines": False},
}


def write_records(runs, first_seed):
    """Each run is one chunk of one record set, and so has its own seed and its own patients."""
    for name, table in Vocabulary("diabetes").tables().items():
        (FOLDER / "omop").mkdir(parents=True, exist_ok=True)
        table.to_csv(FOLDER / "omop" / f"{name}.csv", index=False)
    for name in TABLES:
        simulations = (Simulation(seed=first_seed, tidy=kind == "tidy", effect=effect) for kind, effect in runs)
        table = pd.concat(
            simulate_table(own, len(runs) * CHUNK_PATIENTS, chunk, name) for chunk, own in enumerate(simulations)
        )
        dates = {column: table[column].dt.date for column in table if column.endswith("_date")}
        table.assign(**dates).to_parquet(FOLDER / "omop" / f"{name}.parquet", index=False, row_group_size=500_000)


def definition(design):
    (path := FOLDER / f"{design}.yaml").write_text(f"extends: diabetes\ndesign: {design}\n")
    return {"cohort": {"source": FOLDER / "omop", "definition": path}}


def judge(config, visits, effect, with_verdict):
    """The effect of a start. With useless drugs, also the verdict and the share that the confident policy switches."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        untreated = visits[(visits["current_treatment"] == "none") & visits["treatment"].isin(["none", "oral"])]
        contrasts = rxspark.evaluate(untreated, config | {"evaluation": {"baselines": False, "repetitions": 1}}).tables[
            "contrasts"
        ]
        found = {"estimate": contrasts.set_index("treatment")["gain"].get("oral", np.nan), "better": np.nan}
        if not effect:
            now = visits[visits["up_to_date"]]
            found["switched"] = rxspark.fit(visits, config).prescribe(now).prescriptions["switched"].mean()
        if not effect and with_verdict:
            findings = rxspark.evaluate(visits, config).findings
            found |= {"better": findings.verdict == "better", "failed": [check.message for check in findings.failed]}
    return found


def main(seeds, verdicts, first_seed):
    runs = [world for world in WORLDS for _ in range(seeds)]
    write_records(runs, first_seed)
    configs = {design: definition(design) | SETTINGS for design in DESIGNS}
    with open_session(SparkSettings()) as (spark, _):
        cohorts = {design: rxspark.build_cohort(spark, configs[design]).visits.toPandas() for design in DESIGNS}
    parts = {
        design: dict(list(own.groupby((own["patient_id"].astype(np.int64) - FIRST_PERSON) // CHUNK_PATIENTS)))
        for design, own in cohorts.items()
    }
    truth = pd.read_parquet(FOLDER / "omop" / "visit_truth.parquet").query("current_treatment == 'none'")
    truth = truth.pivot(index="visit_id", columns="treatment", values="true_outcome")

    rows = []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        tasks = {
            (run, design): pool.submit(judge, configs[design], parts[design][run], runs[run][1], run % seeds < verdicts)
            for design, run in product(DESIGNS, range(len(runs)))
        }
        for (run, design), task in tasks.items():
            own = truth.reindex(parts["decisions"][run].query("current_treatment == 'none'")["visit_id"])
            rows.append(dict(zip(("records", "effect"), runs[run], strict=True)) | task.result())
            rows[-1] |= {"design": design, "truth": (own["none"] - own["oral"]).mean()}
            print(rows[-1], flush=True)
    found = pd.DataFrame(rows).eval("error = estimate - truth").groupby(["effect", "records", "design"])
    figures = {"truth": "mean", "estimate": ["mean", "count"], "error": ["mean", "sem"], "switched": ["mean", "max"]}
    print(found.agg(figures | {"better": ["sum", "count"]}).round(3).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--verdicts", type=int, default=3, help="the seeds for which the whole cohort is evaluated")
    parser.add_argument("--first-seed", type=int, default=100)
    main(**vars(parser.parse_args()))
