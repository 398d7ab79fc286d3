import re
import shutil

import pandas as pd
import pytest
from cohorts import assert_explained, collect, delta, planted, spoiled, versions
from engines import LOCAL, spark_is_slow

import rxspark
from rxspark.simulation.visits import Simulation, simulate


@pytest.mark.lengthy
@spark_is_slow
def test_run_equals_fit_then_prescribe_and_the_api(engine, program, project, stored_model, result):
    out = shutil.copytree(stored_model, project.parent / "out")
    loaded = engine.load(out)
    other = "--run-id", loaded.model_id
    code, summary, _ = program("run", "-c", project, "--run-id", "both")
    assert code == 0
    assert re.search(r"^A +\d+ +0\.01 +8 +\d+", summary, re.MULTILINE)
    assert all(part in summary for part in ("Heaviest weights: now", "of 300 visits", "below_threshold", str(out)))

    planted().drop(columns="later").to_parquet(project.parent / "new.parquet")
    assert program("fit", "-c", project, *other, "--overwrite", "--set", "model.neighbors=30")[0] == 0
    assert program("prescribe", "-c", project, "--visits", project.parent / "new.parquet", "--model", "both")[0] == 0
    runs = delta(out, "prescriptions").groupby("run_id")
    assert len(runs) == 2
    for _, rows in runs:
        pd.testing.assert_frame_equal(collect(rows), collect(result.prescriptions))

    assert engine.load(out).model_id == loaded.model_id
    for visits in (planted(5), engine.spark.createDataFrame(planted(5))) if engine.spark else ():  # it reads anew
        with pytest.raises(rxspark.StorageError, match="replaced or removed after it was loaded"):
            loaded.prescribe(visits)
    with pytest.raises(rxspark.StorageError, match="holds another model"):
        engine.save(loaded, out)

    before = versions(out)
    assert "nothing was changed" in program("run", "-c", project, "--run-id", "both")[1]
    assert "belongs to a finished `fit`" in program("prescribe", "-c", project, *other)[2]
    assert 'Did you mean "both"' in program("prescribe", "-c", project, "--model", "bothh")[2]
    planted().assign(visit_id="secret").to_csv(project.parent / "visits.csv", index=False)
    code, _, errors = program("run", "-c", project, "--run-id", "both", "--overwrite")
    assert code == 3 and "duplicate visit ids" in errors
    assert not re.search("secret|Traceback|java", errors)
    assert versions(out) == before


def test_both_engines_give_the_same_tables(cli, project):
    folder, config = project.parent, ("-c", project, "--run-id", "a")
    spoiled(planted()).to_csv(folder / "visits.csv", index=False)
    assert cli("run", *config)[0] == LOCAL.run("run", *config, "--set", f"output={folder / 'local'}") == 0
    assert sorted(versions(folder / "local")) == sorted(versions(folder / "out"))
    for name in versions(folder / "out").keys() - {"runs"}:
        rows = [delta(folder / own, name).replace(str(folder / own), "", regex=True) for own in ("out", "local")]
        order = [key for key in ("visit_id", "treatment", "position", "part", "reason") if key in rows[0]]
        pd.testing.assert_frame_equal(*(own.sort_values(order, ignore_index=True) for own in rows), check_exact=True)
    ours, theirs = (delta(folder / own, "runs")[["counts", "input_fingerprint"]] for own in ("out", "local"))
    assert ours.equals(theirs)


@pytest.mark.lengthy
@spark_is_slow
def test_explain_works_a_stored_prescription_out_again(engine, program, project, stored, result):
    visit, output = result.thresholds.query("threshold > 0")["visit_id"].iloc[0], f"output={stored}"
    explanation = engine.explain(stored, visit, neighbors=8)
    assert_explained(explanation, result)
    pd.testing.assert_frame_equal(explanation.neighbors, result.explain(visit, neighbors=8).neighbors)

    code, text, _ = program("explain", "-c", project, "--set", output, visit)
    assert code == 0 and f") = {explanation.threshold:.4g}, set by" in text
    assert "No finished run" in program("explain", "-c", project, "--set", output, "7")[2]


def test_check_reports_and_writes_nothing(program, project):
    code, summary, _ = program("check", "-c", project)
    assert code == 0
    assert all(part in summary for part in ("300 rows", "1 boolean feature: smoker", "1 categorical feature: site"))
    assert re.search(r"^age +numeric +[\d.]+% +30 to 89", summary, re.MULTILINE)
    assert not (project.parent / "out").exists()


@pytest.mark.lengthy
@spark_is_slow
def test_evaluate_judges_a_stored_model_on_other_visits(program, project, stored_model):
    out, path = shutil.copytree(stored_model, project.parent / "out"), project.parent / "next year.csv"
    planted(400, seed=1).assign(visit_id=lambda d: "n" + d["visit_id"]).to_csv(path, index=False)
    model_id = delta(out, "runs").query("command == 'fit'")["model_id"].iloc[0]
    code, summary, _ = program("evaluate", "-c", project, "--model", model_id, "--visits", path, "--run-id", "audit")
    assert code == 0 and "Better than current practice" in summary and re.search(r"^overlap +passed", summary, re.M)
    assert delta(out, "runs").set_index("run_id")["model_id"]["audit"] == model_id
    assert set(delta(out, "checks")["result"]) == {"passed", "skipped"}
    code, _, errors = program("evaluate", "-c", project, "--model")
    assert code == 3 and "that the model was trained on" in errors


@pytest.mark.parametrize(
    ("arguments", "exit_code", "message"),
    [
        (["run", "--set", "policy.epsilon=2"], 2, "policy.epsilon should be less than 1"),
        (["run", "--run-id", ""], 2, "A run id must be"),
        (["run", "--set", "input=nowhere.csv"], 3, "nowhere.csv does not exist"),
        (["prescribe"], 5, "Run `rxspark fit` first"),
    ],
)
def test_a_failure_is_one_message_and_an_exit_code(program, project, arguments, exit_code, message):
    code, summary, errors = program(*arguments, "-c", project)
    assert (code, summary) == (exit_code, "")
    assert message in errors.splitlines()[-1]


def test_init_writes_a_configuration_that_needs_only_its_blanks_filled(program, project):
    planted().rename(columns={"marker": "lab: #1"}).to_csv(project.parent / "visits.csv", index=False)
    target = project.parent / "conf" / "new.yaml"
    assert program("init", project.parent / "visits.csv", "-o", target)[0] == 0
    assert "exists" in program("init", project.parent / "visits.csv", "-o", target)[2]
    assert "columns.future_outcome should be set" in program("check", "-c", target)[2]

    text = target.read_text().replace("future_outcome: ", "future_outcome: later")
    target.write_text(re.sub(r'# (- ("lab|site))', r"\1", text))
    assert "1 numeric feature: lab: #1" in program("check", "-c", target)[1]


@pytest.mark.lengthy
@spark_is_slow
@pytest.mark.parametrize("form", ["delta", "csv", "parquet"])
def test_simulate_writes_the_cohort_and_its_truth(program, tmp_path, form):
    arguments = "simulate", "--visits", 10_050, "--seed", 3, "--effect", 0, "--format", form, "-o", tmp_path
    assert "10,050 synthetic diabetes visits" in program(*arguments)[1]
    expected = simulate(Simulation(visits=10_050, seed=3, effect=0))
    for table in ("visits", "truth"):
        found = delta(tmp_path, table) if form == "delta" else getattr(pd, f"read_{form}")(tmp_path / f"{table}.{form}")
        pd.testing.assert_frame_equal(collect(found), collect(getattr(expected, table)))
    assert "--overwrite" in program(*arguments)[2]


@pytest.mark.slow
def test_the_demo_beats_the_simulated_clinicians_and_ends_with_the_report(cli, tmp_path):
    quick = "--set", "evaluation.repetitions=1", "--set", "model.penalty=0.1"
    code, summary, _ = cli("demo", "--visits", 2500, "-o", tmp_path, *quick)
    assert code == 0
    assert "(synthetic data): 2,500 rows, 0 without a future outcome, 0 rejected" in summary
    assert delta(tmp_path / "out", "runs")["synthetic"].all()
    assert summary.splitlines()[-1] == f"Report  {tmp_path / 'out' / 'report.html'}"
    assert (tmp_path / "out" / "report.html").read_text("utf-8") == delta(tmp_path / "out", "reports")["html"][0]
    assert {"pooled/randomized/guarded", "rlad_knn/randomized"} < set(delta(tmp_path / "out", "evaluation")["policy"])
    truth = pd.read_parquet(tmp_path / "truth.parquet").merge(delta(tmp_path / "out", "predictions"))
    assert truth["true_outcome"] @ (truth["propensity"] - truth["probability"]) / 2500 > 0.015
