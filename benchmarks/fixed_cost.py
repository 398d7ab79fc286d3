"""What `run` asks of Spark on the simulated diabetes cohort: jobs, scans of the input, and Delta commits."""

import json
import shutil
from pathlib import Path

from measuring import command

from rxspark.cohort.simulator import Simulation, simulate

FOLDER = Path("out/bench/fixed").absolute()


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    (FOLDER / "events").mkdir(parents=True)
    simulate(Simulation()).visits.to_parquet(FOLDER / "visits.parquet")
    conf = {"enabled": "true", "dir": (FOLDER / "events").as_uri(), "compress": "false", "rolling.enabled": "false"}
    spark = {"conf": {f"spark.eventLog.{key}": value for key, value in conf.items()}}
    (FOLDER / "c.yaml").write_text(
        str({"input": "visits.parquet", "output": "out", "spark": spark} | Simulation().settings())
    )
    seconds = command("run", "-c", FOLDER / "c.yaml")[0]

    events = list(map(json.loads, next((FOLDER / "events").glob("local*")).read_text().splitlines()))
    jobs = sum(event["Event"] == "SparkListenerJobStart" for event in events)
    stages = [event["Stage Info"] for event in events if event["Event"] == "SparkListenerStageCompleted"]
    read = [{total["Name"]: total["Value"] for total in stage["Accumulables"]} for stage in stages]
    scans = sum(totals.get("internal.metrics.input.recordsRead") == Simulation().size for totals in read)
    commits = len(list(FOLDER.glob("out/*/_delta_log/*.json")))
    print(f"run: {seconds:.0f} s, {jobs} jobs, {scans} scans of the input, {commits} Delta commits")


if __name__ == "__main__":
    main()
