"""Writers that race, and a driver that dies between two commits."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from cohorts import collect, delta, versions

import rxspark
from rxspark.storage.history import unfinished_ids
from rxspark.storage.store import Store


def together(function, *arguments):
    with ThreadPoolExecutor(len(arguments)) as pool:
        return [future.exception() for future in [pool.submit(function, argument) for argument in arguments]]


@pytest.mark.parametrize("output", ["folder", "spark_catalog.racing"])
def test_delta_conflicts_are_retried_from_the_very_first_write(spark, tmp_path, output):
    store = Store(spark, tmp_path if output == "folder" else output)
    store.prepare([])
    errors = together(lambda run: store.replace_rows("rejected", run, [{"visit_id": run}]), "a", "b", "c")
    assert [str(error.__cause__) for error in errors if error] == []
    assert sorted(row.visit_id for row in store.read("rejected").collect()) == ["a", "b", "c"]


@pytest.mark.slow
def test_of_two_attempts_at_one_run_just_one_writes(result, tmp_path):
    errors = together(lambda run: result.save(tmp_path, run), "same", "same", "other")
    assert [str(error) for error in errors if error] == [
        'Another attempt finished the run "same" meanwhile, so this one wrote nothing.'
    ]
    assert delta(tmp_path, "prescriptions")["run_id"].value_counts().to_dict() == {"same": 300, "other": 300}


@pytest.mark.slow
def test_a_driver_killed_after_any_commit(cli, spark, project, monkeypatch):
    """What a killed driver leaves is the output as it stood after its last commit, so each such state is copied."""
    out, states, write = project.parent / "out", [], Store._write
    assert cli("run", "-c", project, "--run-id", "earlier")[0] == 0
    earlier = {name: delta(out, name) for name in versions(out)}

    def write_and_copy(*arguments):
        write(*arguments)
        states.append(shutil.copytree(out, project.parent / f"killed-{len(states)}"))

    with monkeypatch.context() as patch:
        patch.setattr(Store, "_write", write_and_copy)
        assert cli("run", "-c", project, "--run-id", "night")[0] == 0
    assert len(states) == 9

    for state in states[:-1]:
        for name, rows in earlier.items():
            now = delta(state, name)
            assert collect(now[now.iloc[:, 0] == "earlier"]).astype(str).equals(collect(rows).astype(str)), name
        assert delta(state, "runs")["run_id"].tolist() == ["earlier"]
        if state == states[-2]:  # everything is there but the row in `runs`
            assert unfinished_ids(Store(spark, state)) == ["night"]
            assert rxspark.load(spark, state).model_id == "earlier"
        assert cli("run", "-c", project, "--run-id", "night", "--set", f"output={state}")[0] == 0
        assert (
            delta(state, "prescriptions").groupby("run_id")["visit_id"].agg(["size", "nunique"]).eq(300).all(axis=None)
        )
        assert len(delta(state, "predictions")) == 2 * 900
