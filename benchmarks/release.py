"""This checkout against the latest release, one after the other on the same input: release.py [CASE ...]."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from measuring import BENCH, command, project, python

from rxspark.simulation.visits import Simulation

COMMIT, HERE = "a86e808", Path(__file__).absolute().parents[1]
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
# The second call, with the imports and any workers at hand, is timed too.
IN_MEMORY = """
import json, sys, time, warnings, pandas, rxspark
warnings.simplefilter("ignore")
config, call, seconds = rxspark.load_config(sys.argv[3], sys.argv[4:]), getattr(rxspark, sys.argv[2]), []
visits = pandas.read_parquet(config.input)
for _ in range(2):
    start = time.perf_counter()
    getattr(call(visits, config), "html", None)
    seconds.append(time.perf_counter() - start)
open(sys.argv[1], "w").write(json.dumps(seconds))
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

    report("make demo", *(measure(tree, *VERDICT_ALONE) for tree in (EARLIER, HERE)))


def fit():
    config = project(BENCH / "million", Simulation(visits=1_000_000), spark={"memory": "6g"})
    report("fit", *(on_cohort(tree, config, "fit") for tree in (EARLIER, HERE)))


def evaluate():
    config = project(BENCH / "evaluated", Simulation(cohort="hypertension"))
    report("evaluate", *(on_cohort(tree, config, "evaluate") for tree in (EARLIER, HERE)))


def in_memory(tree, call, config, setting):
    peaks = python("-c", IN_MEMORY, BENCH / "seconds", call, config, setting, **within(tree))[1]
    return [(seconds, peaks) for seconds in json.loads((BENCH / "seconds").read_text())]


def pandas():
    config = project(BENCH / "evaluated", Simulation())
    times = (in_memory(tree, "evaluate", config, VERDICT_ALONE[1]) for tree in (EARLIER, HERE))
    for which, earlier, now in zip(("first", "second"), *times, strict=True):
        report(f"evaluate without baselines in pandas, {which} call", earlier, now)


def cores():
    config = project(BENCH / "evaluated", Simulation(visits=100_000))
    one, two = (in_memory(HERE, "fit", config, f"cores={count}")[1][0] for count in (1, 2))
    print(f"fit in pandas: one core {one:.1f} s, two {two:.1f} s, ratio {one / two:.2f}", flush=True)


if __name__ == "__main__":
    EARLIER.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", COMMIT], cwd=HERE, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=EARLIER, check=True)
    for tree in (EARLIER, HERE):
        python("-m", "rxspark.method.first_use", **within(tree))
    cases = {case.__name__: case for case in (join, demo, fit, evaluate, pandas, cores)}
    for name in sys.argv[1:] or cases:
        cases[name]()
