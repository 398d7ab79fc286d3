"""How often `evaluate` fails a sound trial in a check, and how often it calls useless drugs better.

Each simulated trial loses some outcomes and some patients, for reasons that the features explain, and has two negative
controls. The last part compares the sensitivity figure with DoubleML's.
"""

import argparse
import warnings
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import expit

import rxspark

FEATURES = [f"x{number}" for number in range(12)]
COLUMNS = {"visit_id": "id", "features": FEATURES}
FIXED = {"penalty": 0.1, "neighbors": 30, "subsamples": 3}
# Patients, treatments, and the effect of the first treatment. The others do nothing.
TRIALS = {
    "300 patients, useless drug": (300, 2, 0),
    "1,500 patients, 3 useless drugs": (1_500, 4, 0),
    "1,500 patients, one effect for all": (1_500, 2, -0.3),
}


def trial(patients, treatments, effect, seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(patients, 8)), rng.random((patients, 4)) < [0.5, 0.2, 0.05, 0.02]])
    given, frailty = rng.integers(treatments, size=patients), rng.normal(size=patients)
    outcome = X[:, 0] + 0.5 * X[:, 1] ** 2 + effect * (given == 0) + 0.5 * frailty + rng.standard_t(5, patients)
    died, lost = rng.random(patients) < expit(X[:, 0] - 3.5), rng.random(patients) < expit(X[:, 1] - 2)
    data = pd.DataFrame(X, columns=FEATURES).assign(id=range(patients), treatment=given.astype(str))
    data = data.assign(falls=frailty + X[:, 2] + rng.normal(size=patients), flu=rng.random(patients) < 0.1)
    return data.assign(
        future_outcome=np.where(died | lost, np.nan, outcome), no_outcome_reason=np.where(died, "died", "")
    )


def one_seed(case):
    name, seed = case
    evaluation = {"baselines": False, "negative_controls": ["falls", "flu"]}
    config = {"columns": COLUMNS, "model": FIXED | {"predictor": "pooled"}, "policy": {"xi": 10}, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rxspark.RxSparkWarning)
        findings = rxspark.evaluate(trial(*TRIALS[name], seed), config | {"evaluation": evaluation}).findings
    over = findings.measures.get("gain_over_best_single")
    return {
        "trial": name,
        "passed": not findings.failed,
        "better": findings.verdict == "better",
        "personalising helps": bool(over and over.low > 0),
        "more deaths": findings.has_excess_deaths,
    } | {f"failed {check.name}": True for check in findings.failed}


def against_doubleml(seed):
    """A confounded study of two treatments. Both packages fit their own models."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.linear_model import LinearRegression, LogisticRegression

    rng = np.random.default_rng(seed)
    X = rng.normal(size=(5_000, len(FEATURES)))
    given = (rng.random(len(X)) < expit(0.7 * X[:, 0] - 0.4 * X[:, 1])) * 1
    outcome = X[:, 0] + X[:, 2] - given * (0.5 + 0.3 * X[:, 1]) + rng.normal(size=len(X))
    data = pd.DataFrame(X, columns=FEATURES).assign(id=range(len(X)), treatment=given, future_outcome=outcome)
    config = {"columns": COLUMNS, "model": FIXED, "evaluation": {"baselines": False, "repetitions": 1}}
    ours = rxspark.evaluate(data, config).tables["contrasts"].iloc[1]
    np.random.seed(seed)  # DoubleML draws its folds from NumPy's global generator
    peer = DoubleMLIRM(DoubleMLData.from_arrays(X, outcome, given), LinearRegression(), LogisticRegression()).fit()
    peer.sensitivity_analysis()
    theirs = {"DoubleML's gain": -peer.coef[0], "DoubleML's strength": peer.sensitivity_params["rv"][0]}
    return {"gain": ours["gain"], "strength": ours["confounding_to_erase"]} | theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    print(pd.DataFrame(map(against_doubleml, range(5))).round(4).to_string(), "\n", flush=True)
    with get_context("spawn").Pool(arguments.processes) as pool:
        rows = pd.DataFrame(pool.map(one_seed, [(name, seed) for name in TRIALS for seed in range(arguments.seeds)], 1))
    counts = rows.set_index("trial").eq(True).groupby("trial", sort=False).sum()
    print(f"Of {arguments.seeds} seeds:", counts.to_string(), sep="\n")


if __name__ == "__main__":
    main()
