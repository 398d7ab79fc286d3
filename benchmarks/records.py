"""`cohort` on simulated OMOP tables in Parquet, with about 1 and 10 million measurements."""

from pathlib import Path

import pyarrow.dataset
from measuring import command

FOLDER, PATIENTS = Path("out/bench/records"), 5_000


def measure(patients):
    folder = FOLDER / str(patients)
    command("simulate", "--omop", patients, "--format", "parquet", "--output", folder, "--overwrite")
    rows = pyarrow.dataset.dataset(folder / "measurement.parquet").count_rows()
    seconds = command("cohort", "-c", folder / "rxspark.yaml")[0]
    print(f"{patients:,} patients, {rows:,} measurements: {seconds:.0f} s", flush=True)
    return seconds


if __name__ == "__main__":
    small, large = measure(PATIENTS), measure(10 * PATIENTS)
    print(f"ten times the records take {large / small:.1f} times as long")
