"""What it costs to learn from a sample, on simulated cohorts in pandas: large_samples.py [curve] [coverage]."""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from simulated import true_gain

import rxspark
from rxspark.evaluation import pipeline
from rxspark.evaluation.aipw.scores import score
from rxspark.evaluation.design.by_visit import at_treatment
from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.labels import positions
from rxspark.simulation.visits import Simulation, simulate

POLICIES = {
    "the defaults": {},
    "pooled, with the guards": {"model": {"predictor": "pooled"}, "policy": {"switch": "confident", "support": True}},
}
SIZES, RUNS = (20_000, 80_000, 320_000), 60


def curve():
    """The true gain on 30,000 new visits, by the number of training visits."""
    new, visits = simulate(Simulation(visits=30_000, seed=1)), simulate(Simulation(visits=max(SIZES))).visits
    for name, settings in POLICIES.items():
        config = Simulation().settings() | settings
        gains = {size: true_gain(new, rxspark.fit(visits[:size], config).prescribe(new.visits)) for size in SIZES}
        print(name, {size: round(gain, 4) for size, gain in gains.items()}, flush=True)


def one_run(seed):
    """A sample of 3,000 among 90,000 visits strains the nuisance models more than 100,000 among three million does."""
    warnings.simplefilter("ignore")
    simulation, concluded, truths = Simulation(visits=90_000, seed=seed), pipeline.concluded, []
    cohort = simulate(simulation)
    place = pd.Index(hash_ids(cohort.visits["visit_id"]))
    given = at_treatment(cohort.true_outcomes, positions(cohort.visits["treatment"], cohort.treatments))
    outliers = (cohort.visits["future_outcome"] - given).mean()

    def gains(part):
        """Each visit's true gain, its score's bias over the treatments it might get, and its score with true models."""
        rows = np.ix_(
            place.get_indexer(hash_ids(part.visits.rows["visit_id"])),
            positions(part.study.treatments, cohort.treatments),
        )
        outcomes, propensity, shift, ours = (
            cohort.true_outcomes[rows] + outliers,
            cohort.propensities[rows],
            part.shift,
            part.outcome,
        )
        true = (shift.moves * (at_treatment(outcomes, ours.treatment)[:, None] - outcomes)).sum(axis=1)
        inflow = shift.move_probabilities(ours.propensity) * (1 - propensity)
        bias = ((outcomes - ours.mu_hat) * (inflow - propensity * shift.inflow * ours.inverse_propensity)).sum(axis=1)
        oracle = score(replace(shift, inflow=inflow), replace(ours, mu_hat=outcomes, propensity=propensity))
        return np.column_stack([true, bias, -oracle.influence])

    def noting(conclusions, tasks, parts, is_local):
        truths.extend(tasks.each_answer(parts, gains))
        return concluded(conclusions, tasks, parts, is_local)

    pipeline.concluded, evaluation = noting, {"baselines": False, "max_visits": 3_000, "every_visit": True}
    try:
        found = rxspark.evaluate(cohort.visits, simulation.settings() | {"evaluation": evaluation, "cores": 1}).findings
    finally:
        pipeline.concluded = concluded
    (true, bias, oracle), estimate = np.concatenate(truths).mean(axis=0), found.estimate
    errors = {"error": estimate.gain - true, "bias": bias, "error with the true models": oracle - true}
    failed = " ".join(check.name for check in found.failed)
    return {name: error / estimate.error for name, error in errors.items()} | {"failed": failed}


def coverage():
    runs = pd.DataFrame(Parallel(2)(delayed(one_run)(seed) for seed in range(RUNS)))
    print("In standard errors:", runs.round(2), runs.describe().round(2), sep="\n")
    print("covered:", (runs.filter(like="error").abs() < 1.96).sum().to_dict(), "of", RUNS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in (curve, coverage):
        if case.__name__ in (sys.argv[1:] or [case.__name__]):
            case()
