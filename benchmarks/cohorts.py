"""The commands on both simulated cohorts at the paper's sizes: wall-clock times, and the paper's tables.

`run` uses the defaults, which are the paper's method. `evaluate` adds the pooled predictor and its guards.
"""

import subprocess
import sys
import time

import pandas as pd
from deltalake import DeltaTable
from measuring import GUARDS

from rxspark.report.names import PREDICTORS, number


def timed(*arguments):
    start = time.perf_counter()
    command = [sys.executable, "-m", "rxspark", *arguments, "--run-id", arguments[0], "--overwrite"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def show(table):
    for cells in (["", *table.columns], ["---"] * (table.shape[1] + 1), *table.fillna("").itertuples()):
        print("|", " | ".join(cells), "|")
    print()


def spread(mean, sd):
    return mean.map(number) + " (" + sd.map(lambda value: number(value, 2)) + ")"


def main():
    for cohort in sys.argv[1:] or ("diabetes", "hypertension"):
        folder = f"out/bench/{cohort}"
        timed("simulate", "--cohort", cohort, "--output", folder)
        config = "-c", f"{folder}/rxspark.yaml"
        print(f"{cohort}: run {timed('run', *config):.0f} s, evaluate {timed('evaluate', *config, *GUARDS):.0f} s\n")

        estimates, scores, weights = (
            DeltaTable(f"{folder}/out/{name}").to_pyarrow_dataset().to_table().to_pandas()
            for name in ("evaluation", "predictor_scores", "importance")
        )
        paper, robust = (
            estimates[estimates["estimator"] == name].set_index("policy") for name in ("imputed", "doubly_robust")
        )
        gains = robust["gain"].map(number) + " ± " + (robust["gain_high"] - robust["gain"]).map(lambda x: number(x, 2))
        policies = pd.DataFrame({"change": spread(paper["outcome_change"], paper["outcome_change_sd"]), "gain": gains})
        show(policies[~policies.index.str.startswith("always/")])
        scores = scores.assign(text=spread(scores["mean"], scores["sd"])).pivot(
            index="predictor", columns="metric", values="text"
        )
        show(scores.reindex(PREDICTORS).dropna().rename(PREDICTORS)[["r2", "mse", "mean_ae", "median_ae"]])
        heaviest = weights[weights["treatment"].isna()].sort_values("coefficient", key=abs, ascending=False).head(6)
        print(
            ", ".join(f"{row.feature} {number(row.coefficient, 2)}" for row in heaviest.itertuples()), "\n", flush=True
        )


if __name__ == "__main__":
    main()
