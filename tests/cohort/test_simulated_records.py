"""From simulated OMOP tables to a report, through the commands."""

import pandas as pd
import pytest
from cohorts import delta

pytestmark = pytest.mark.slow


def test_the_planted_effects_are_recovered(cli, tmp_path):
    config = "-c", tmp_path / "rxspark.yaml", "--set", "model.subsamples=10", "--set", "evaluation.repetitions=2"
    for command in (
        ("simulate", "--omop", 500, "--format", "parquet", "--effect", 2, "-o", tmp_path),
        *((name, *config) for name in ("cohort", "run", "evaluate")),
    ):
        code, _, err = cli(*command)
        assert code == 0, err
    truth = pd.read_parquet(tmp_path / "truth.parquet").set_index(["patient_id", "treatment"])["true_outcome"]
    visits, out = delta(tmp_path, "visits"), tmp_path / "out"
    past = visits[~visits["up_to_date"]]

    def true_outcomes(rows, treatment):
        return truth.loc[list(zip(rows["patient_id"], rows[treatment], strict=True))].to_numpy()

    assert (past["future_outcome"] - true_outcomes(past, "treatment")).abs().median() < 0.3

    average = truth.unstack().loc[past["patient_id"]].mean()
    for contrast in delta(out, "contrasts").itertuples():
        assert contrast.gain == pytest.approx(average[contrast.versus] - average[contrast.treatment], abs=0.15)

    today = delta(out, "prescriptions").merge(visits.loc[visits["up_to_date"], ["visit_id"]])
    staying, best = true_outcomes(today, "current_treatment"), truth.groupby("patient_id").min()[today["patient_id"]]
    assert (staying - true_outcomes(today, "recommended_treatment")).mean() > 0.6 * (staying - best).mean()
    assert delta(out, "reports")["verdict"].tolist() == ["better"]
    assert delta(out, "runs")["synthetic"].all()
