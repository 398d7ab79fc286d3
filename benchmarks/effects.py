"""The error in each patient's effect, on ACIC 2016 and on simulated surfaces like those of the IHDP benchmark.

The error is the root mean squared difference between the estimated and the true effect, on patients that no method has
seen. `pooled` was developed on the replicates of --develop. The others are the ones to report.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import rxspark

DEVELOPED_ON = {"IHDP-like": range(20), "ACIC 2016": range(1, 4)}
REPORTED_ON = {"IHDP-like": range(100, 140), "ACIC 2016": range(4, 11)}


def ihdp_like(seed, patients=750, tested=1000):
    """Simulated patients like IHDP's, with 6 measurements and 19 flags. A fifth are treated.

    The outcome is exponential in the features without treatment, and linear with it.
    """
    rng, n = np.random.default_rng(seed), patients + tested
    latent = 0.5 * rng.normal(size=(n, 3)) @ rng.normal(0, 0.7, (3, 25)) + rng.normal(size=(n, 25))
    latent /= latent.std(axis=0)
    features = np.column_stack([latent[:, :6].clip(-3, 3), latent[:, 6:] > rng.uniform(-0.5, 1.5, 19)])
    treated = rng.random(n) < expit(-1.55 + 0.5 * latent[:, 0] - 0.4 * latent[:, 5] + 0.4 * latent[:, 8])
    weights = rng.choice([0, 0.1, 0.2, 0.3, 0.4], 25, p=[0.6, 0.1, 0.1, 0.1, 0.1])
    without, under = np.exp((features + 0.5) @ weights), features @ weights
    under += 4 - (under - without)[treated].mean()
    outcome = np.where(treated, under, without) + rng.normal(size=n)
    return pd.DataFrame(features).add_prefix("x"), treated, outcome, under - without, np.arange(n) >= patients


def acic(instance):
    """Real covariates with simulated treatments and outcomes, as causallib ships them."""
    from causallib.datasets import load_acic16

    data = load_acic16(instance)
    tested = np.random.default_rng(instance).random(len(data.X)) < 0.2
    effect = (data.po["1"] - data.po["0"]).to_numpy()
    return data.X.astype(float), data.a.to_numpy() == 1, data.y.to_numpy(), effect, tested


def ours(predictor):
    def estimate(features, treated, outcome, asked):
        def visits(rows, **columns):
            return rows.assign(id=np.arange(len(rows)), **columns)

        config = {
            "columns": {"visit_id": "id", "features": list(features)},
            "model": {"predictor": predictor, "subsamples": 5},
            "policy": {"xi": 1},
        }
        model = rxspark.fit(visits(features, treatment=np.where(treated, "yes", "no"), future_outcome=outcome), config)
        rows = model.prescribe(visits(asked, treatment="no")).predictions.astype({"visit_id": int})
        predicted = rows.pivot(index="visit_id", columns="treatment", values="predicted_outcome")
        return (predicted["yes"] - predicted["no"]).to_numpy()

    return estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["ours", "peers"])
    parser.add_argument("--develop", action="store_true")
    arguments, methods = parser.parse_args(), {}
    if arguments.only != "peers":
        methods["pooled"] = ours("pooled")
    if arguments.only != "ours":
        from peers import EFFECT_PEERS

        methods |= EFFECT_PEERS
    for name, world in (("IHDP-like", ihdp_like), ("ACIC 2016", acic)):
        errors = {}
        for replicate in (DEVELOPED_ON if arguments.develop else REPORTED_ON)[name]:
            features, treated, outcome, effect, tested = world(replicate)
            data = features[~tested], treated[~tested], outcome[~tested], features[tested]
            errors[replicate] = {
                own: np.sqrt(np.mean((method(*data) - effect[tested]) ** 2)) for own, method in methods.items()
            }
        table = pd.DataFrame(errors).T
        print(name, pd.concat([table, table.agg(["mean", "median"])]).round(3).to_string(), "", sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
