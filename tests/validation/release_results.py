"""Write what the importable rxspark answers in some simulated studies: release_results.py FILE [STUDY ...].

The studies use public names alone. As a script, it runs release 0.2 with one correction, so the rest must be equal.
"""

import pickle
import sys
import warnings
from importlib import import_module

import numpy as np
import pandas as pd
from scipy.special import expit

import rxspark

OUTCOMES = {
    "measurement": lambda rng, score: (score + rng.standard_t(3, len(score))).round(2),
    "event": lambda rng, score: (rng.random(len(score)) < expit(score / 1.5 - 0.5)) * 1.0,
    "count": lambda rng, score: rng.poisson(np.exp(score / 4)) + 900.0 * (np.arange(len(score)) == 7),
    "massed": lambda rng, score: np.minimum(score + rng.normal(size=len(score)), 0).round(2) + 20,
}
GUARDS = {"switch": "confident", "support": True, "min_gain": 0.01, "rules": [{"when": "age > 85", "forbid": ["A"]}]}
# The outcome, the predictor, the policy, and whether there are current treatments and baselines.
STUDIES = {
    "paper measurement": ("measurement", "rlad_knn", {}, True, True),
    "paper event": ("event", "rlad_knn", GUARDS, False, False),
    "paper count": ("count", "rlad_knn", {"must_start": True}, True, True),
    "paper massed": ("massed", "rlad_knn", {"mode": "deterministic"}, False, False),
    "pooled measurement": ("measurement", "pooled", GUARDS, True, False),
    "pooled event": ("event", "pooled", {"costs": {"B": 0.01}, "xi": 20}, True, False),
    "pooled count": ("count", "pooled", GUARDS, False, False),
}


def simulated(outcome, seed, n=1800):
    """With confounding, a ripple for the trees to find, repeated visits, losses, deaths and a negative control.

    There are no dates, since the release did not adjust for them.
    """
    rng, names = np.random.default_rng(seed), np.array(["A", "B", "A+B"])
    age, (marker, now, ripple) = rng.integers(30, 90, n), rng.normal(size=(3, n)).round(2)
    current = rng.integers(0, 3, n)
    given = np.where(rng.random(n) < expit(np.abs(marker) - 1.3), current, rng.integers(0, 3, n))
    score = now + 1.5 * np.sin(4 * ripple) + np.choose(given, [-1.5 * marker, 1.5 * marker, 0.5])
    reason = np.select([rng.random(n) < 0.03, rng.random(n) < expit(now - 2.5)], ["died", "lost"], "")
    columns = {"visit_id": [f"{seed}/{i}" for i in range(n)], "patient_id": [f"{seed}/{i // 2}" for i in range(n)]}
    columns |= {"age": np.where(rng.random(n) < 0.05, np.nan, age), "marker": marker, "ripple": ripple, "now": now}
    columns |= {"sex": rng.choice(["f", "m"], n), "current": names[current], "treatment": names[given]}
    columns |= {"later": np.where(reason == "", OUTCOMES[outcome](rng, score), np.nan), "no_outcome_reason": reason}
    return pd.DataFrame(columns | {"falls": now + rng.normal(size=n)})


def results(outcome, predictor, policy, has_current, has_baselines, **evaluation):
    columns = {"visit_id": "visit_id", "patient_id": "patient_id", "future_outcome": "later"}
    columns |= {"current_outcome": "now", "features": ["age", "marker", "ripple", "sex"]}
    config = {
        "columns": columns | ({"current_treatment": "current"} if has_current else {}),
        "model": {"predictor": predictor, "subsamples": 4} | ({} if outcome == "measurement" else {"penalty": 0.03}),
        "policy": policy,
        "evaluation": {"baselines": has_baselines, "negative_controls": ["falls"]} | evaluation,
    }
    past, later = simulated(outcome, 0), simulated(outcome, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = rxspark.fit(past, config)
        result, evaluations = model.prescribe(later), (rxspark.evaluate(past, config), model.evaluate(later))
    answers = {name: getattr(result, name) for name in ("prescriptions", "thresholds", "predictions")}
    answers |= {"weights": model.weights, "explanations": [result.explain(f"1/{i}").steps for i in range(5)]}
    answers["warnings"] = [str(own.message) for own in caught if own.category is rxspark.RxSparkWarning]
    for name, evaluation in zip(("procedure", "model"), evaluations, strict=True):
        answers |= {f"{table} of the {name}": rows for table, rows in evaluation.tables.items()}
        answers[f"verdict on the {name}"] = [evaluation.verdict, evaluation.counts]
    return answers


def ignore_rounding_error(grid=2.0**-30):
    """Release 0.2 let rounding error choose a boosted tree's splits, and a policy tree's question among equals."""
    from sklearn.ensemble._hist_gradient_boosting import binning

    policy_tree = import_module("rxspark.method.policy_tree")
    edges, questions = binning._find_binning_thresholds, policy_tree._first_questions
    binning._find_binning_thresholds = lambda column, *more, **named: (
        edges(np.rint(column / grid) * grid, *more, **named) + 0.75 * grid
    )
    policy_tree._first_questions = lambda answers, rewards, *more: questions(answers, np.rint(rewards / grid), *more)


if __name__ == "__main__":
    ignore_rounding_error()
    with open(sys.argv[1], "wb") as file:  # noqa: PTH123
        pickle.dump({name: results(*STUDIES[name]) for name in sys.argv[2:] or STUDIES}, file)
