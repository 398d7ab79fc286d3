"""The `lines` design, against timelines worked out by hand under the diabetes definition."""

import numpy as np
import pandas as pd
import pytest
from timelines import HBA1C, Timelines, day, visits_of

import rxspark
from rxspark.config import as_config

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

ALWAYS = [("metFORMIN hydrochloride 500 MG", 0, 1200)]
MOLAR = 0.09148 * 53 + 2.152
TWINS = 40


def worked_by_hand():
    records = Timelines()
    records.person(
        "stepping up",
        # An early refill, a gap of 20 days, and an end that only the days of supply tell.
        [("metformin", 100, 189), ("metformin", 180, 299), ("glipizide", 320, 499), ("Insulin, human", 400, None, 500)],
        {50: 9, 100: 8, 180: 7.5, 350: 99, 400: 7.9, 450: 8.8, 590: 7.2, 900: 6.9, 950: 9.9},
        [(200, "ICD10CM:J45.909", None), (0, "local:1", "Family history of gout"), (0, "local:2", "Prediabetes")],
        other=[(290, HBA1C, 53, "mmol/mol"), (95, "LOINC:2160-0", 88.4, "µmol/L"), (96, "LOINC:2345-7", 21, None)],
    )
    records.person("steady", [*ALWAYS, ("insulin syringe", 0, 999)])
    records.person("away", [("metformin", 0, 910)], observed=[(0, 249), (600, 799), (780, 899)])
    records.person("lapsing", [("metformin", 0, 299), ("metformin", 331, 599)])
    records.person("dead", ALWAYS, died=250, hba1c={0: 7, 80: 7, 160: 7}, observed=[(-200, 999)])
    records.person("late refill", [("metformin", 0, 990)], observed=[(0, None)])
    records.person("just switched", [("metformin", 0, 990), ("semaglutide 1 MG/ML Pen Injector", 992, None)])
    records.person("brief", ALWAYS, observed=[(0, 299)])
    records.person("type 1", ALWAYS, diagnoses=[(900, "ICD9CM:250.01", None)])
    records.person("in pain", [("oxycodone hydrochloride", 0, 999), ("oxycodone hydrochloride", 5, 9)])
    records.person("seldom tested", ALWAYS, {0: 7, 100: 7})
    records.rows["measurements"].append(("nobody", day(5), HBA1C, 7.0, "%", None))
    return records


def twins():
    """Pairs of random patients whose records differ only after the day in their names."""
    records, names = Timelines(), ["metformin", "insulin", "glipizide"]

    def events(rng):
        starts = rng.integers(0, 1000, 7)
        drugs = [(rng.choice(names).item(), start, start + rng.integers(1, 500)) for start in starts]
        readings = {when: rng.uniform(5, 12) for when in rng.integers(0, 1000, 40)}
        return drugs, readings, [(rng.integers(0, 1000), f"ICD10CM:{code}", None) for code in ("J45", "I10", "E66")]

    for seed in range(TWINS):
        rng = np.random.default_rng(seed)
        (drugs, readings, diagnoses), other = events(rng), events(rng)
        cut = sorted(first for _, first, _ in drugs)[rng.integers(3, 7)] + rng.choice([0, 100])
        records.person(f"{seed} {cut} a", drugs, readings, diagnoses)
        records.person(
            f"{seed} {cut} b",
            [(name, first, last + 99 * (last > cut)) for name, first, last in drugs if first <= cut]
            + [drug for drug in other[0] if drug[1] > cut + 200],
            {when: v for when, v in readings.items() if when <= cut}
            | {when: v for when, v in other[1].items() if when > cut},
            [own for own in diagnoses if own[0] <= cut] + [own for own in other[2] if own[0] > cut],
        )
    return records


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """A definition from before there were designs."""
    (path := tmp_path_factory.mktemp("lines") / "mine.yaml").write_text("extends: diabetes")
    return {"cohort": {"definition": path}}


@pytest.fixture(scope="module")
def cohort(spark, config):
    return rxspark.build_cohort(spark, config, worked_by_hand().frames(spark))


@pytest.fixture(scope="module")
def built(cohort):
    return visits_of(cohort)


def test_a_definition_without_a_design_is_warned_of_once(cohort):
    assert sum("names no design" in message for message in cohort.journal.warnings) == 1


def test_visits_regimens_and_outcomes(built):
    expected = {
        100: ("none", "oral", 8.5, (7.5 + MOLAR) / 2),
        200: ("oral", "oral", 7.5, (MOLAR + 7.9) / 2),
        300: ("oral", "oral", MOLAR, 7.9),  # day 450 is in the window, but insulin has begun by then
        # Days 400 to 499 are too short for a line.
        500: ("oral+injectable", "injectable", 8.8, 7.2),
        # Day 600 has no reading 75 to 200 days later.
        700: ("injectable", "injectable", 7.2, 6.9),
        800: ("injectable", "injectable", 7.2, 6.9),
        999: ("none", None, 8.4, np.nan),
    }
    columns = ["current_treatment", "treatment", "hba1c", "future_outcome"]
    expected = pd.DataFrame(expected.values(), pd.Index(expected, name="day"), columns)
    pd.testing.assert_frame_equal(built.loc["stepping up", columns], expected)


def test_features_are_converted_carried_forward_and_dated(built):
    own = built.loc["stepping up"]
    np.testing.assert_allclose(own["creatinine"], [1, 1, 1, *[np.nan] * 4], atol=1e-4)
    assert own["glucose"].isna().all()
    assert own["dx_asthma"].tolist() == [False, *[True] * 6]
    assert not own[["dx_gout", "dx_type_2_diabetes"]].any(axis=None)
    assert own["age"].tolist() == [59, 60, 60, 60, 61, 61, 62]  # day 200 is her birthday
    assert own["on_injectable"].tolist() == [False, False, False, True, True, True, False]
    assert own["visit_id"].iloc[0] == "stepping up@2020-04-10"


@pytest.mark.parametrize(
    ("patient", "visits"),
    [
        ("steady", dict.fromkeys(range(0, 900, 100), "oral")),  # two lines of 500 days; day 900 has no outcome
        ("away", dict.fromkeys([0, 100, 600, 700, 800], "oral")),
        ("lapsing", dict.fromkeys([0, 100, 200, 331, 431], "oral") | dict.fromkeys([600, 700, 800], "none")),
        ("dead", {0: "oral"}),
    ],
)
def test_lines_end_with_gaps_observation_and_life(built, patient, visits):
    assert built.loc[patient, "treatment"].dropna().to_dict() == visits


def test_each_active_patient_has_an_up_to_date_visit(built, cohort):
    now = built[built["up_to_date"]].xs(999, level="day")
    assert now["current_treatment"].to_dict() == {
        **dict.fromkeys(["away", "late refill", "steady"], "oral"),
        **dict.fromkeys(["lapsing", "stepping up"], "none"),
        "just switched": "injectable",
    }
    assert now[["treatment", "future_outcome"]].isna().all(axis=None)
    assert (cohort.counts["as_of"], cohort.counts["up_to_date"]) == (str(day(999)), 6)


def test_what_was_left_out_is_accounted_for(cohort, built):
    steps = cohort.attrition
    assert steps["patients"].tolist() == [11, 10, 9, 8, 7, 7, 7, 7]
    assert steps["visits_removed"].tolist()[:6] == [0, 3, 10, 10, 10, 0]
    assert steps["visits"].iloc[-1] == (~built["up_to_date"]).sum()
    assert cohort.unclassified_drugs.to_numpy().tolist() == [["oxycodone hydrochloride", 2], ["insulin syringe", 1]]
    assert cohort.dropped_records[["name", "reason"]].to_numpy().tolist() == [
        ["glucose", "unknown unit: (none)"],
        ["hba1c", "impossible value"],
        ["hba1c", "unknown person"],
    ]


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("design", ["lines", "decisions"])
def test_as_of_equals_records_that_end_there(spark, tmp_path, design):
    (tmp_path / "mine.yaml").write_text(f"extends: diabetes\ndesign: {design}")
    frames = worked_by_hand().frames(spark)
    del frames["observation_periods"]
    config = {"cohort": {"definition": tmp_path / "mine.yaml", "as_of": day(450)}}
    dates = {"measurements": "date", "diagnoses": "date", "drug_exposures": "start_date"}
    cut = frames | {name: frames[name].where(frames[name][date] <= day(450)) for name, date in dates.items()}
    whole, truncated = (visits_of(rxspark.build_cohort(spark, config, tables)) for tables in (frames, cut))
    assert whole["up_to_date"].any()
    pd.testing.assert_frame_equal(whole, truncated)


@pytest.mark.slow
@pytest.mark.release
def test_records_after_a_visit_change_none_of_its_features(spark, config):
    visits = visits_of(rxspark.build_cohort(spark, config, twins().frames(spark))).reset_index()
    visits[["pair", "cut", "twin"]] = visits["patient_id"].str.split(expand=True)
    one, other = (own.set_index(["pair", "day"]) for _, own in visits.groupby("twin"))
    shared, columns = one.index.intersection(other.index), ["current_treatment", *as_config(config).columns.features]
    one, other = one.loc[shared], other.loc[shared]
    before = shared.get_level_values("day") <= one["cut"].astype(int)
    assert before.sum() > 2 * TWINS
    pd.testing.assert_frame_equal(one.loc[before, columns], other.loc[before, columns], check_exact=True)
    assert not one.loc[before, "future_outcome"].equals(other.loc[before, "future_outcome"])
    assert not one.loc[~before, columns].equals(other.loc[~before, columns])
