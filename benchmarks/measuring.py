"""What the speed benchmarks share."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from rxspark.simulation.visits import simulate_chunk

BENCH = Path("out/bench").absolute()
GUARDS = ["--set", "model.predictor=pooled", "--set", "policy.switch=confident", "--set", "policy.support=true"]


def _with_tail(listed):
    """The paper lists its 20 heaviest weights. The other 43 fall linearly to 0."""
    weights = np.array(listed.split(), float)
    return np.append(weights, np.linspace(weights[-1], 0, 44)[1:])


WEIGHTS = {
    "diabetes": _with_tail("1.02 .27 .07 .05 .04 .03 .03 .03 .02 .02 .02 .02 .01 .01 .01 .01 .01 .01 .01 .01"),
    "hypertension": _with_tail("7.62 1.87 1.29 1.26 .98 .93 .82 .76 .61 .61 .57 .57 .56 .55 .53 .53 .51 .46 .46 .45"),
    "equal": np.ones(63),
}


def timed(function, *arguments):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def project(folder, simulation, **settings):
    """Write a simulated cohort and its configuration to an emptied folder, and give the configuration's path."""
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "visits").mkdir(parents=True)
    for chunk in range(simulation.chunks):
        simulate_chunk(simulation, chunk).visits.to_parquet(folder / "visits" / f"{chunk:04d}.parquet")
    (folder / "c.yaml").write_text(str({"input": "./visits", "output": "out"} | simulation.settings() | settings))
    return folder / "c.yaml"


def command(*arguments, **how):
    """Run a command of rxspark."""
    return python("-m", "rxspark", *arguments, **how)


def _peak_megabytes(process_id):
    """Linux keeps each process's high-water mark, so no peak falls between two looks."""
    return int(Path(f"/proc/{process_id}/status").read_text().split("VmHWM:")[1].split()[0]) >> 10


def python(*arguments, **how):
    """Gives a program's seconds, and the peak megabytes of its driver, JVM and largest worker."""
    import psutil

    start, peaks = time.perf_counter(), {"driver": 0, "jvm": 0, "worker": 0}
    process = psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, **how)
    while process.returncode is None:
        with suppress(psutil.Error):
            for own in [process, *process.children(recursive=True)]:
                with suppress(psutil.Error, OSError, IndexError):  # it has ended meanwhile
                    role = "driver" if own is process else "jvm" if own.name() == "java" else "worker"
                    if role != "worker" or own.name().startswith("python"):
                        peaks[role] = max(peaks[role], _peak_megabytes(own.pid))
        with suppress(psutil.TimeoutExpired):
            process.wait(0.5)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - start, peaks
