"""How often `switch: confident` moves patients where no drug works, and how much it gains where one does.

The worlds are those of `prescribers`. A model is fitted to one draw of a world, and prescribes for another.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import prescribers
from threadpoolctl import threadpool_limits

import rxspark

# K-NN's correction gets no share in these worlds, so r and K are fixed to save their tuning.
MODEL = {"predictor": "pooled", "penalty": 0.1, "neighbors": 50, "subsamples": 5}
CASES = [
    (prescribers.step_up, 0.0),
    (prescribers.confounded, 0.0),
    (prescribers.events, 0.0),
    (prescribers.step_up, 0.5),
    (prescribers.confounded, 0.5),
    (prescribers.seldom_stopped, 0.5),
]


def measure(make, effect, seed):
    """The same model is run without `policy.support`, and with it."""
    training, new = make(seed, effect), make(seed + 1_000_000, effect)
    policy = {"mode": "deterministic", "switch": "confident", "support": True, "xi": 1}
    config = {"columns": training.columns, "model": MODEL, "policy": policy}
    model = rxspark.fit(training.visits, config)
    for support in (False, True):
        rows = model.prescribe(new.visits, config | {"policy": policy | {"support": support}}).prescriptions
        current, staying = rows["current_treatment"], new.outcome(rows["current_treatment"])
        result = {"world": make.__name__, "effect": effect, "support": support, "switched": rows["switched"].mean()}
        if make is prescribers.seldom_stopped:
            result["taken off"] = rows["switched"][current == "drug"].mean()
        elif effect:
            best = np.where(seen_moves(training).loc[current], new.truth, np.inf).min(axis=1)
            result["gain kept"] = (staying - new.outcome(rows["recommended_treatment"])).sum() / (staying - best).sum()
        yield result


def seen_moves(world):
    """Without a current treatment, every move counts as seen."""
    names = world.truth.columns
    if "current" not in world.visits:
        return pd.DataFrame(True, names, names)
    return pd.crosstab(world.visits["current"], world.visits["treatment"]).reindex(index=names, columns=names) > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 120), help="0 to 20 were used in development")
    seeds = range(*parser.parse_args().seeds)
    rows = pd.DataFrame(row for case in CASES for seed in seeds for row in measure(*case, seed))
    summary = {"switched": ["mean", "max"], "gain kept": ["mean", "min"], "taken off": ["mean", "max"]}
    print(rows.groupby(["effect", "world", "support"]).agg(summary).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
