"""`rxspark run` on the local engine against the same on Spark, and one further visit in pandas."""

import shutil
import subprocess
import warnings
from statistics import median

import numpy as np
from measuring import BENCH, command, project, python, timed

import rxspark
from rxspark.simulation.visits import Simulation
from rxspark.storage.stores.local import LocalStore

FOLDER, TURNS, SINGLE_VISITS = BENCH / "engines", 3, 200


def run(config, engine):
    """Its seconds, and its prescriptions."""
    shutil.rmtree(output := FOLDER / engine, ignore_errors=True)
    flags = "--set", f"engine={engine}", "--set", f"output={output}", "--run-id", "timed"
    seconds = command("run", "-c", config, *flags, stderr=subprocess.DEVNULL)[0]
    return seconds, LocalStore(output).read("prescriptions").sort_values("visit_id", ignore_index=True)


def main():
    config, ratios = project(FOLDER, Simulation()), []
    python("-m", "rxspark.method.first_use")
    for _ in range(TURNS):
        (on_spark, theirs), (local, ours) = run(config, "spark"), run(config, "local")
        ratios.append(on_spark / local)
        same = "the same" if ours.equals(theirs) else "DIFFERENT"
        print(f"Spark {on_spark:.1f} s, local {local:.1f} s, ratio {ratios[-1]:.2f}, {same} prescriptions", flush=True)
    print(f"{len(ours):,} visits: median ratio {median(ratios):.2f}")

    model, visits = rxspark.load(None, FOLDER / "local"), rxspark.simulated_visits("diabetes")
    warnings.simplefilter("ignore", rxspark.RxSparkWarning)
    model.prescribe(visits[:1])
    seconds = [
        timed(lambda row: model.prescribe(row).prescriptions, visits[i : i + 1])[0] for i in range(SINGLE_VISITS)
    ]
    print(
        f"one visit: median {1000 * np.median(seconds):.0f} ms, slowest of {SINGLE_VISITS} {1000 * max(seconds):.0f} ms"
    )


if __name__ == "__main__":
    main()
