"""Writers that race, and a driver that dies between two commits."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from cohorts import collect, delta, versions

import rxspark
from rxspark.api.backends import open_store
from rxspark.runtime.journal import Journal
from rxspark.storage import runs
from rxspark.storage.history import unfinished_ids
from rxspark.storage.runs import Run


def together(function, *arguments):
    with ThreadPoolExecutor(len(arguments)) as pool:
        return [future.exception() for future in [pool.submit(function, argument) for argument in arguments]]


@pytest.mark.parametrize("output", ["folder", "spark_catalog.racing"])
def test_delta_conflicts_are_retried_from_the_very_first_write(spark, tmp_path, output):
    store = open_store(spark, tmp_path if output == "folder" else output)
    store.prepare([], Journal())
    errors = together(lambda run: store.replace("rejected", run, [{"visit_id": run}]), "a", "b", "c")
    assert [str(error.__cause__) for error in errors if error] == []
    assert sorted(row.visit_id for row in store.read("rejected").collect()) == ["a", "b", "c"]


@pytest.mark.slow
def test_of_two_attempts_at_one_run_just_one_writes(spark, result, tmp_path):
    errors = together(lambda run: result.save(tmp_path, run), "same", "same", "other")
    assert [str(error) for error in errors if error] == [
        'Another attempt finished the run "same" meanwhile, so this one wrote nothing.'
    ]
    assert delta(tmp_path, "prescriptions")["run_id"].value_counts().to_dict() == {"same": 300, "other": 300}


@pytest.mark.slow
def test_a_driver_killed_after_any_commit(spark, model, result, tmp_path, monkeypatch):
    """What a killed driver leaves is the output as it stood after its last commit, so each such state is copied."""
    out, states, write = tmp_path / "out", [], Store._write

    def run(output, name):
        attempt = Run(open_store(spark, output), "run", Journal(), name)
        assert not attempt.is_done()
        attempt.commit(model.tables(spark) | result.tables(), name, model.provenance)

    def write_and_copy(*arguments):
        write(*arguments)
        states.append(shutil.copytree(out, tmp_path / f"killed-{len(states)}"))

    run(out, "earlier")
    earlier = {name: delta(out, name) for name in versions(out)}
    with monkeypatch.context() as patch:
        patch.setattr(Store, "_write", write_and_copy)
        patch.setattr(runs, "WRITERS", 1)  # so that no copy is taken while another table is written
        run(out, "night")
    assert len(states) == 10
    assert unfinished_ids(open_store(spark, states[-2])) == ["night"]
    assert rxspark.load(spark, states[-2]).model_id == "earlier"

    for state in states[:-1]:
        for name, rows in earlier.items():
            now = delta(state, name)
            assert collect(now[now.iloc[:, 0] == "earlier"]).astype(str).equals(collect(rows).astype(str)), name
        assert delta(state, "runs")["run_id"].tolist() == ["earlier"]
        run(state, "night")
        counts = delta(state, "prescriptions").groupby("run_id")["visit_id"].agg(["size", "nunique"])
        assert counts.to_numpy().tolist() == [[300, 300]] * 2
        assert len(delta(state, "predictions")) == 2 * 900
