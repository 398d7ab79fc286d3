"""This checkout against an earlier commit, one after the other on the same input: release.py [CASE ...]."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import BENCH, GUARDS, command, project, python

from rxspark.simulation.visits import Simulation

COMMIT, HERE = "c0c200f", Path(__file__).absolute().parents[1]
EARLIER = BENCH / COMMIT
VERDICT_ALONE = "--set", "evaluation.baselines=false"
# Each commit's own benchmark knows how to call its join.
JOIN = """
import sys, join
with join.open_session(join.SparkSettings(memory="6g")) as (spark, _):
    references, queries = join.points(spark, join.REFERENCES, 0), join.points(spark, 200_000, 1)
    join.ours(join.points(spark, 10_000, 2), 10_000, references)
    open(sys.argv[1], "w").write(str(join.timed(join.ours, queries, 200_000, references)[0]))
"""


def within(tree, **variables):
    """How to start a program so that it and its workers import this tree's code."""
    path = os.pathsep.join([str(tree), str(tree / "benchmarks")])
    return {"cwd": tree, "env": os.environ | {"PYTHONPATH": path} | variables}


def report(name, earlier, now):
    (before, old), (after, new) = earlier, now
    print(
        f"{name}: {COMMIT} {before:.1f} s, now {after:.1f} s, ratio {before / after:.2f}; peak MB {old}, now {new}",
        flush=True,
    )


def on_cohort(tree, config, *arguments):
    shutil.rmtree(config.parent / "out", ignore_errors=True)
    return command(*arguments, "-c", config, **within(tree))


def join():
    def measure(tree):
        peaks = python("-c", JOIN, BENCH / "seconds", **within(tree))[1]
        return float((BENCH / "seconds").read_text()), peaks

    report("block join", measure(EARLIER), measure(HERE))


def demo():
    """As after an install: no loop has been compiled yet."""

    def measure(tree, *more):
        with tempfile.TemporaryDirectory() as folder:
            return command("demo", "--output", Path(folder) / "demo", *more, **within(tree, NUMBA_CACHE_DIR=folder))

    report("make demo", earlier := measure(EARLIER), measure(HERE, *VERDICT_ALONE))
    report("demo with baselines", earlier, measure(HERE))


def fit():
    config = project(BENCH / "million", Simulation(visits=1_000_000), spark={"memory": "6g"})
    report("fit", *(on_cohort(tree, config, "fit") for tree in (EARLIER, HERE)))


def evaluate():
    config = project(BENCH / "evaluated", Simulation(cohort="hypertension"))
    earlier = on_cohort(EARLIER, config, "evaluate", *GUARDS)
    report("evaluate", earlier, on_cohort(HERE, config, "evaluate", *GUARDS))
    report("evaluate without baselines", earlier, on_cohort(HERE, config, "evaluate", *GUARDS, *VERDICT_ALONE))


if __name__ == "__main__":
    EARLIER.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", COMMIT], cwd=HERE, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=EARLIER, check=True)
    python(
        "-c",
        "import rxspark; rxspark.WeightedKNNRegressor(1).fit([[0], [1]], [0, 1]).predict([[0]])",
        **within(EARLIER),
    )
    python("-m", "rxspark.method.first_use", **within(HERE))
    cases = {case.__name__: case for case in (join, demo, fit, evaluate)}
    for name in sys.argv[1:] or cases:
        cases[name]()
