"""`fit` on growing simulated histories and `prescribe` for 100,000 visits, at the default settings. Needs Linux."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measuring import command

from rxspark.cohort.simulator import Simulation, simulate_chunk

FOLDER, NEW_VISITS = Path("out/bench/scale"), 100_000
CASES = {"100k": 100_000, "300k": 300_000, "1m": 1_000_000, "1m-skewed": 1_000_000}


def write(name, simulation, skewed=False):
    """In a skewed cohort, 80% of the visits have one treatment."""
    (folder := FOLDER / name).mkdir(parents=True, exist_ok=True)
    for chunk in range(simulation.chunks):
        visits = simulate_chunk(simulation, chunk).visits
        if skewed:
            others = visits.index[visits["treatment"] != "oral"]
            visits.loc[np.random.default_rng(chunk).permutation(others)[len(visits) // 5 :], "treatment"] = "oral"
        visits.to_parquet(folder / f"{chunk:04d}.parquet")
    return folder


def measure(name, new_visits):
    simulation = Simulation(visits=CASES[name])
    history, config = write(name, simulation, name.endswith("skewed")), FOLDER / f"{name}.yaml"
    config.write_text(str({"input": history.name, "output": f"{name}-out"} | simulation.settings()))
    fit, fit_peaks = command("fit", "-c", config, "--set", "spark.memory=6g")
    prescribe, peaks = command("prescribe", "-c", config, "--visits", new_visits, "--set", "spark.memory=6g")
    peaks = {role: max(peaks[role], fit_peaks[role]) for role in peaks}
    print(f"{name}: fit {fit:.0f} s, prescribe {prescribe:.0f} s, peak MB {peaks}", flush=True)
    return fit, prescribe, peaks["worker"], peaks["driver"]


def plot(sizes, results):
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    panels = {"Seconds": ["fit", "prescribe for 100,000"], "Peak megabytes": ["largest Python worker", "Python driver"]}
    for axes, (title, labels), lines in zip(figure.subplots(1, 2), panels.items(), np.hsplit(results, 2), strict=True):
        axes.plot(np.array(sizes) / 1e6, lines, "o-", label=labels)
        axes.set(title=title, xlabel="Simulated visits of history, millions", xlim=0, ylim=(0, 1.15 * lines.max()))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    figure.savefig(FOLDER / "growth.png", dpi=100)


if __name__ == "__main__":
    new_visits = write("new", Simulation(visits=NEW_VISITS, seed=1))
    results = {name: measure(name, new_visits) for name in sys.argv[1:] or CASES}
    by_size = {CASES[name]: result for name, result in results.items()}  # of the two millions, the skewed
    plot(list(by_size), np.array(list(by_size.values())))
    for name in ("1m", "1m-skewed"):
        if {"100k", name} <= results.keys():
            print(f"{name} takes {sum(results[name][:2]) / sum(results['100k'][:2]):.1f} times as long as 100k")
