"""What both stores must survive: writers that race, and a driver that dies between two commits."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from cohorts import collect, delta, versions
from engines import LOCAL, Engine, spark_is_slow

from rxspark.runtime.journal import Journal
from rxspark.storage import runs
from rxspark.storage.history import unfinished_ids
from rxspark.storage.runs import Run
from rxspark.storage.stores.base import Store


def together(function, *arguments):
    with ThreadPoolExecutor(len(arguments)) as pool:
        return [future.exception() for future in [pool.submit(function, argument) for argument in arguments]]


def assert_conflicts_are_retried(store):
    store.prepare([], Journal())
    errors = together(lambda run: store.replace("rejected", run, [{"visit_id": run}]), "a", "b", "c")
    assert [str(error.__cause__) for error in errors if error] == []
    assert sorted(row["visit_id"] for row in store.records(store.read("rejected"))) == ["a", "b", "c"]


def test_delta_conflicts_are_retried_from_the_very_first_write(engine, tmp_path):
    assert_conflicts_are_retried(engine.store(tmp_path))


def test_delta_conflicts_are_retried_in_a_catalog(spark):
    assert_conflicts_are_retried(Engine("spark", spark).store("spark_catalog.racing"))


@pytest.mark.slow
def test_the_two_engines_write_at_once(spark, result, tmp_path):
    errors = together(lambda engine: engine.save(result, tmp_path, engine.name), LOCAL, Engine("spark", spark))
    assert errors == [None, None]
    assert delta(tmp_path, "prescriptions")["run_id"].value_counts().to_dict() == {"local": 300, "spark": 300}


@spark_is_slow
def test_of_two_attempts_at_one_run_just_one_writes(engine, result, tmp_path):
    errors = together(lambda run: engine.save(result, tmp_path, run), "same", "same", "other")
    assert [str(error) for error in errors if error] == [
        'Another attempt finished the run "same" meanwhile, so this one wrote nothing.'
    ]
    assert delta(tmp_path, "prescriptions")["run_id"].value_counts().to_dict() == {"same": 300, "other": 300}


@pytest.mark.lengthy
@spark_is_slow
def test_a_driver_killed_after_any_commit(engine, model, result, tmp_path, monkeypatch):
    """What a killed driver leaves is the output as it stood after its last commit, so each such state is copied."""
    out, states, write = tmp_path / "out", [], Store._write

    def run(output, name):
        attempt = Run(engine.store(output), "run", Journal(), name)
        assert not attempt.is_done()
        attempt.commit(model.tables() | result.tables(), name, model.provenance)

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
    assert unfinished_ids(engine.store(states[-2])) == ["night"]
    assert engine.load(states[-2]).model_id == "earlier"

    for state in states[:-1]:
        for name, rows in earlier.items():
            now = delta(state, name)
            assert collect(now[now.iloc[:, 0] == "earlier"]).astype(str).equals(collect(rows).astype(str)), name
        assert delta(state, "runs")["run_id"].tolist() == ["earlier"]
        run(state, "night")
        counts = delta(state, "prescriptions").groupby("run_id")["visit_id"].agg(["size", "nunique"])
        assert counts.to_numpy().tolist() == [[300, 300]] * 2
        assert len(delta(state, "predictions")) == 2 * 900
