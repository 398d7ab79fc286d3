"""The share of the best possible gain that each way of learning a policy gets, on simulated cohorts.

Every method sees the same training visits and picks its best treatment for the same test visits. The gain
is over the treatments actually given, in true outcomes. `pooled` is also run with `switch: confident`.
Each result is kept in out/policies as it arrives, so a stopped run resumes. Delete that folder to start over.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from simulated import prepared
from threadpoolctl import threadpool_limits

from rxspark.evaluation.design.sample import is_test
from rxspark.evaluation.policies.fold_fit import fit_fold
from rxspark.method.labels import positions
from rxspark.simulation.diseases import FEATURES, MEASURES
from rxspark.simulation.visits import Simulation, simulate

COHORTS = {
    "diabetes": {"outliers": 0},
    "diabetes, outliers": {"outliers": 0.03},
    "hypertension": {"cohort": "hypertension", "outliers": 0},
    "hypertension, outliers": {"cohort": "hypertension", "outliers": 0.03},
    "nonlinear": {"outliers": 0, "nonlinearity": 5},
}
WITHOUT_EFFECTS = {
    "diabetes, no effects": {"effect": 0},
    "hypertension, no effects": {"cohort": "hypertension", "effect": 0},
}
# Effects of other shapes than the simulator's, added to its diabetes cohort without effects.
SHAPES = ("dense", "boxes", "waves")
# The diabetes cohort at 30,000 visits, with an event wherever the outcome is among the highest of this share.
EVENTS = {"events, 2%": 0.02, "events, 10%": 0.1, "events, 50%": 0.5}
SEEDS = range(5)
RESULTS = Path("out/policies")


def shaped(shape, X, seed):
    """Four treatments' effects: a little from every feature, a subgroup each, or a sine wave each."""
    rng = np.random.default_rng(seed)
    first, second = (X[:, rng.integers(0, 19, 4)] for _ in range(2))
    return {
        "dense": X @ rng.normal(0, 0.03, (X.shape[1], 4)),
        "boxes": (first > rng.uniform(-0.5, 0.8, 4))
        * (second < rng.uniform(-0.5, 0.8, 4))
        * rng.choice([-0.6, 0.6], 4),
        "waves": 0.3 * np.sin(2 * first + rng.uniform(0, 6, 4)),
    }[shape]


def as_events(simulation, cohort, rate):
    """The true outcomes become the risks of exceeding the cut, under the simulator's noise."""
    outcome, disease = cohort.visits["future_outcome"], simulation.disease
    cut, scale = outcome.quantile(1 - rate), MEASURES[disease.outcome].sd * disease.noise / np.sqrt(1.5)
    risks = stats.t.sf(cut, 6, cohort.true_outcomes, scale)
    return replace(cohort, visits=cohort.visits.assign(future_outcome=(outcome > cut) * 1), true_outcomes=risks)


def in_simulators_order(study, sample):
    """The standardised features, with the measurements first and the categories last."""
    encoder = sample.learn_encoder(study)
    names = [dimension.name for dimension in encoder.dimensions]
    measured = [names.index(name) for name in FEATURES if name in names]
    return sample.features(encoder)[:, [*measured, *(j for j in range(len(names)) if j not in measured)]]


class Trial:
    def __init__(self, cohort, seed):
        default = {"visits": 30_000, "outliers": 0} if cohort in EVENTS else {"effect": 0}
        simulation = Simulation(seed=seed, **(COHORTS | WITHOUT_EFFECTS).get(cohort, default))
        simulated, self.has_events = simulate(simulation), cohort in EVENTS
        if self.has_events:
            simulated = as_events(simulation, simulated, EVENTS[cohort])
        self.predictors = ["pooled"] if cohort in WITHOUT_EFFECTS | EVENTS else ["rlad_knn", "pooled"]
        self.has_effects = cohort not in WITHOUT_EFFECTS
        policy = {"mode": "deterministic", "switch": "confident", "xi": 1}
        self.study, _, sample, truth = prepared(
            simulation, simulated, model={"predictor": "pooled", "subsamples": 20}, policy=policy
        )
        if cohort in SHAPES:
            effects = 1.6 * shaped(cohort, in_simulators_order(self.study, sample), seed)
            effects = effects[:, positions(self.study.treatments, list(simulation.disease.regimens))]
            outcome = sample.outcome + effects[np.arange(len(sample)), sample.treatment]
            sample = replace(sample, outcome=outcome, rows=sample.rows.assign(future_outcome=outcome))
            truth = truth + effects
        test = is_test(pd.util.hash_array(sample.rows["patient_id"].to_numpy(object)).astype(np.int64), 0, seed)
        self.training, self.test, self.truth = sample[~test], sample[test], truth[test]

    def outcome(self, choice):
        return self.truth[np.arange(len(choice)), choice]

    def gain(self, choice):
        return (self.outcome(self.test.treatment) - self.outcome(choice)).mean()

    def best(self, scores):
        return np.where(self.study.candidates, scores, np.inf).argmin(axis=1)

    def share(self, scores):
        return self.gain(self.best(scores)) / self.gain(self.best(self.truth))


def run_peers(trial):
    from peers import EVENT_PEERS, PEERS

    training, study = trial.training, trial.study
    encoder = training.learn_encoder(study)
    data = training.features(encoder), training.treatment, training.outcome, trial.test.features(encoder)
    peers = EVENT_PEERS if trial.has_events else PEERS
    return {name: trial.share(peer(*data, len(study.treatments))) for name, peer in peers.items()}


def run_ours(trial):
    fitted = {name: fit_fold(trial.study, name, trial.training.rows, trial.test) for name in trial.predictors}
    choice, current = fitted["pooled"].prescribe(trial.study.config)[0], trial.test.current
    results = {
        "switched": (choice != current).mean(),
        "harmed": (trial.outcome(choice) > trial.outcome(current)).mean(),
    }
    if trial.has_effects:
        results |= {name: trial.share(own.predicted) for name, own in fitted.items()}
        results["kept"] = trial.gain(choice) / trial.gain(trial.best(fitted["pooled"].predicted))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ours", "peers"])
    only = parser.parse_args().only
    RESULTS.mkdir(parents=True, exist_ok=True)
    for part, run, cohorts in (
        ("ours", run_ours, [*COHORTS, *WITHOUT_EFFECTS, *SHAPES, *EVENTS]),
        ("peers", run_peers, [*COHORTS, *SHAPES, *EVENTS]),
    ):
        for seed in SEEDS if only in (None, part) else ():
            for cohort in cohorts:
                if not (path := RESULTS / f"{part} {cohort} {seed}.json").exists():
                    path.write_text(json.dumps({"cohort": cohort, "seed": seed} | run(Trial(cohort, seed))))

    rows = pd.DataFrame(json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json")))
    table = rows.groupby(["cohort", "seed"]).first().groupby("cohort")
    means = table.mean()
    means.loc["mean of the five"] = means.reindex(COHORTS).mean()
    print(means.round(3).to_string(na_rep=""), "\n")
    if "switched" in rows:
        print("Worst seed", table.agg({"switched": "max", "harmed": "max", "kept": "min"}).round(3), sep="\n")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
