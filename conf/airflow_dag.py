"""A monthly fit and a nightly prescribe for Airflow 3. A task's last line, its summary, becomes its XCom."""

from datetime import datetime

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

# On a cluster, put spark-submit and jobs/main.py in place of `rxspark`.
COMMAND = "rxspark {step} -c /opt/rxspark/nightly.yaml --run-id {name}-{{{{ ts_nodash }}}} --summary -"
SCHEDULES = {
    "fit": ("0 12 1 * *", ["cohort", "fit"]),
    "nightly": ("0 2 * * *", ["cohort", "prescribe --only-new --only-without-outcome"]),
}

for job, (schedule, steps) in SCHEDULES.items():
    with DAG(f"rxspark_{job}", schedule=schedule, start_date=datetime(2026, 1, 1), catchup=False, max_active_runs=1):
        # A retry has the same run id, so it completes what is unfinished and repeats nothing.
        first, second = (
            BashOperator(task_id=task, bash_command=COMMAND.format(step=step, name=f"{job}-{task}"), retries=2)
            for task, step in ((step.split()[0], step) for step in steps)
        )
        first >> second
