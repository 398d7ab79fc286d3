"""Does the 95% interval cover the true gain? The whole evaluation of RLAD+K-NN, in memory, over many seeds.

The true gain is that of the five fitted policies on their test visits, from the simulator's true outcomes.
"""

import argparse
import time

import numpy as np
import pandas as pd
from simulated import prepared
from threadpoolctl import threadpool_limits

from rxspark.cohort.simulator import Simulation, simulate
from rxspark.evaluation.findings import LEARNED_INFLATION, conclude
from rxspark.evaluation.nuisance import assemble, fit_nuisance
from rxspark.evaluation.repetition import fixed_policies, score_predictor
from rxspark.evaluation.split import try_predictor
from rxspark.evaluation.stages import split_visits
from rxspark.method.tuning import FOLDS

# Fixed settings keep a seed to seconds. The interval does not depend on how a policy was tuned.
QUICK = {"model": {"penalty": 0.1, "neighbors": 30, "subsamples": 3}, "policy": {"xi": 10}}


def one_seed(simulation):
    study, visits, sample, truth = prepared(simulation, simulate(simulation), **QUICK)
    nuisance = assemble(study, sample, [fit_nuisance(study, sample, fold) for fold in range(FOLDS)])
    gains = truth[np.arange(len(sample)), sample.given][:, None] - truth
    true = {name: (chances * gains).sum() for name, chances in fixed_policies(study, sample).items()}
    repetitions = {}
    for number in range(FOLDS):
        training, _, test = split_visits(study, number, visits)
        trial = try_predictor(study, "rlad_knn", training, sample[test])
        repetitions[number] = score_predictor("rlad_knn", trial, trial, sample[test], nuisance[test])
        for name, config in study.policies("rlad_knn").items():
            true[name] = true.get(name, 0) + (trial.prescribe(config)[1] * gains[test]).sum()

    rows = pd.DataFrame(conclude(study, sample, nuisance, repetitions, []).tables["evaluation"]).set_index("policy")
    paper, robust = (rows[rows["estimator"] == name] for name in ("imputed", "doubly_robust"))
    truths = pd.Series(true)[robust.index] / len(sample)
    learned = robust.index.str.startswith("rlad_knn")
    narrow = ((robust["gain_high"] - robust["gain"]) / np.sqrt(LEARNED_INFLATION)).where(learned)
    return pd.DataFrame(
        {
            "paper": paper["gain"],
            "doubly robust": robust["gain"],
            "truth": truths,
            "half width": (robust["gain_high"] - robust["gain_low"]) / 2,
            "covered": truths.between(robust["gain_low"], robust["gain_high"]).where(robust["gain"].notna()),
            "if not widened": ((robust["gain"] - truths).abs() <= narrow).where(narrow.notna()),
            "withheld": robust["gain"].isna(),
        }
    ).astype(float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohort", default="diabetes")
    parser.add_argument("--visits", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=100)
    arguments = parser.parse_args()
    for effect in (1, 0):
        start = time.perf_counter()
        simulations = (
            Simulation(cohort=arguments.cohort, visits=arguments.visits, effect=effect, seed=seed)
            for seed in range(arguments.seeds)
        )
        means = pd.concat(map(one_seed, simulations)).groupby("policy", sort=False).mean().drop("standard_of_care")
        print(f"effect {effect}: means over {arguments.seeds} seeds ({time.perf_counter() - start:.0f} s)")
        print(means.round(3).to_string(), "\n", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
