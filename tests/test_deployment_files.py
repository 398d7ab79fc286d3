"""The bundle and the examples hold together, as far as that shows without the services."""

import re
from pathlib import Path

import pytest
import yaml
from databricks.bundles.core._transform_to_json import _transform_to_json_value
from databricks.bundles.jobs import Job

from rxspark import load_config
from rxspark.cli.arguments import parse

ROOT = Path(__file__).parent.parent
BUNDLE = yaml.safe_load((ROOT / "databricks.yml").read_text())


@pytest.mark.parametrize("name", BUNDLE["resources"]["jobs"])
def test_the_bundles_jobs_fit_databricks_own_schema_and_our_commands(name):
    job = BUNDLE["resources"]["jobs"][name]
    assert _transform_to_json_value(Job.from_dict(job)) == job
    for task in job["tasks"]:
        assert parse(task["python_wheel_task"]["parameters"]).handler.endswith(task["task_key"])
    with pytest.raises(ValueError, match="schedul"):
        Job.from_dict(job | {"scheduled": {}})


def test_the_nightly_configuration_loads():
    config = load_config(ROOT / BUNDLE["variables"]["config"]["default"].partition("}/")[2])
    assert (config.input, config.columns.current_outcome) == ("main.rx.visits", "hba1c")


def test_the_airflow_examples_commands_parse():
    text = (ROOT / "conf" / "airflow_dag.py").read_text()
    command, steps = re.search(r'COMMAND = "rxspark (.*)"', text)[1], re.findall(r'\["(cohort)", "(.*)"\]', text)
    assert len(steps) == 2
    for step in (step for pair in steps for step in pair):
        assert parse(command.format(step=step, name="a").replace("{{ ts_nodash }}", "1").split()).summary == "-"
