"""The commands on the simulated diabetes cohort: `run` against a bare Spark job, and `check` and `init` alone."""

import shutil
import subprocess
from pathlib import Path
from statistics import median

from measuring import BENCH, command, project, python

from rxspark.config import SparkSettings
from rxspark.runtime.java import delta_jars
from rxspark.simulation.visits import Simulation

FOLDER, TURNS, QUIET = BENCH / "fixed", 3, {"stderr": subprocess.DEVNULL}


def main():
    config, jars = project(FOLDER, Simulation()), delta_jars(SparkSettings(), BENCH / "jars.log")
    python("-m", "rxspark.method.first_use")
    for name, *arguments in ("check", "-c", config), ("init", FOLDER / "visits", "-o", "-"):
        seconds, peaks = command(name, *arguments, **QUIET)
        print(f"{name}: {seconds:.1f} s, {'with a' if peaks['jvm'] else 'no'} JVM")
    ratios = []
    for _ in range(TURNS):
        shutil.rmtree(FOLDER / "out", ignore_errors=True)
        bare = python(Path(__file__).with_name("bare_job.py"), FOLDER / "visits", FOLDER / "out/bare", jars, **QUIET)[0]
        ours = command("run", "-c", config, **QUIET)[0]
        ratios.append(ours / bare)
        print(f"run {ours:.1f} s, bare job {bare:.1f} s, ratio {ratios[-1]:.2f}", flush=True)
    print(f"median ratio {median(ratios):.2f}")


if __name__ == "__main__":
    main()
