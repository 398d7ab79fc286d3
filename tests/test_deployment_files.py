"""The bundle and the examples hold together, as far as that shows without the services."""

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


def test_a_redeployed_wheel_gets_a_new_version():
    assert BUNDLE["artifacts"]["rxspark"]["dynamic_version"] is True
