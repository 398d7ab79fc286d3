"""The `decisions` design, against timelines worked out by hand under the diabetes definition.

Unless a timeline says otherwise, HbA1c is read on every hundredth day, so that visits fall on days 400 to 900.
"""

from datetime import date

import numpy as np
import pytest
from timelines import HBA1C, Drug, Timelines, day, fills, visits_of

import rxspark

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")

ORAL, INSULIN, BOTH = "oral", "injectable", "oral+injectable"
ALWAYS = fills("metformin", 20, 1000)
POTASSIUM, CREATININE, SODIUM = "LOINC:2823-3", "LOINC:2160-0", "LOINC:2951-2"


def steady(regimen, first, last=900):
    return dict.fromkeys(range(first, last + 1, 100), (regimen, regimen))


def start_on_500(last):
    return steady("none", 400, 400) | {500: ("none", ORAL)} | steady(ORAL, 600, last) | steady("none", last + 100)


# Each patient's drugs, and each of her visits' current and chosen treatment.
DRUGS = {
    "long-time user": (ALWAYS, steady(ORAL, 400)),
    "filled two weeks later": (fills("metformin", 514, 1000), start_on_500(900)),
    "started between readings": (fills("metformin", 550, 1000), steady("none", 400, 500) | steady(ORAL, 600)),
    "late refills": (fills("metformin", 60, 1000, every=115), steady(ORAL, 400)),
    # Four fills by day 695 last until day 859.
    "early refills": (fills("metformin", 500, 700, every=65), start_on_500(800)),
    "two products": (
        [*fills("metformin", 500, 600), *fills("glipizide", 500, 600)],
        {**start_on_500(700), 700: (ORAL, "none")},
    ),
    "repeated record": (2 * fills("metformin", 500, 501), start_on_500(600)),
    "order with refills": ([Drug("metformin", 500, 529, 30, 7, "ordered")], start_on_500(700)),
    "order that ends a calendar month later": ([Drug("metformin", 500, 531, 30, 7)], start_on_500(700)),
    "medication list": ([Drug("metformin", own, kind="listed") for own in range(0, 1000, 100)], steady(ORAL, 400)),
    "order and a pack at discharge": (
        [
            Drug("metformin", 500, None, 90, 3, "ordered"),
            Drug("metformin", 550, None, 14, 0, "dispensed", None, "inpatient"),
        ],
        start_on_500(800),
    ),
    "switch with much left over": (
        [*fills("metformin", 39, 500, every=76), *fills("insulin", 500, 1000)],
        steady(ORAL, 400, 400) | {500: (ORAL, INSULIN)} | steady(INSULIN, 700),
    ),
    "switch from a long order": (
        [Drug("metformin", 260, None, 30, 11), *fills("insulin", 500, 1000)],
        steady(ORAL, 400, 400) | {500: (ORAL, INSULIN)} | steady(INSULIN, 700),
    ),
    "order without an end": ([Drug("metformin", 500, None, None, 7)], start_on_500(700)),
    "endless refills": ([Drug("metformin", 500, None, 90, 99)], start_on_500(800)),
    "refills that a pharmacy notes": ([Drug("metformin", 500, None, 90, 3, "dispensed")], start_on_500(600)),
    "order that was filled once": (
        [Drug("metformin", 500, None, 90, 3, "ordered"), Drug("metformin", 502, None, 90, 0, "dispensed")],
        start_on_500(600),
    ),
    "order that was stopped": ([Drug("metformin", 500, 699, 30, 11)], start_on_500(700) | {700: (ORAL, "none")}),
    "switch with supply left": (
        [*fills("metformin", 20, 500), *fills("insulin", 503, 1000)],
        steady(ORAL, 400, 400) | {500: (ORAL, INSULIN)} | steady(INSULIN, 600),
    ),
    "addition": (
        [*ALWAYS, *fills("insulin", 503, 1000)],
        steady(ORAL, 400, 400) | {500: (ORAL, BOTH)} | steady(BOTH, 600),
    ),
    # On day 600 metformin has run out, and the refill of day 605 is yet to come.
    "addition with a late refill": (
        [*fills("metformin", 45, 500), *fills("metformin", 605, 1000), *fills("insulin", 500, 1000)],
        steady(ORAL, 400, 400) | {500: (ORAL, BOTH)} | steady(BOTH, 700),
    ),
    "not chronic care": (
        [
            *ALWAYS,
            Drug("insulin", 480, kind="given"),
            Drug("insulin", 590, visit="Emergency"),
            Drug("insulin", 690, None, 30, route="IV"),
            Drug("insulin", 790, None, 3, kind="ordered", visit="inpatient"),
        ],
        steady(ORAL, 400),
    ),
    "prescribed at discharge": (
        [Drug("insulin", 850, None, 90, kind="ordered", visit="inpatient")],
        steady("none", 400, 800) | steady(INSULIN, 900),
    ),
    "faulty supplies": (
        [Drug("insulin", 500, 589, -90), Drug("insulin", 600, None, 9999), Drug("insulin", 700, 690)],
        steady("none", 400),
    ),
}


def worked_by_hand():
    records = Timelines()
    for name, (drugs, _) in DRUGS.items():
        records.person(name, drugs)
    records.person("gives up", [Drug("metformin", 400, None, 30)], {300: 8, 400: 9, 480: 8.5, 590: 7.5, 601: 6})
    records.person("read twice", fills("metformin", 510, 1000), {500: 8, 507: 9, 600: 7})
    records.person("in hospital", ALWAYS, {400: 7, 490: 12, 492: 12, 500: 8}, stays=[(490, 492)])
    records.person("refills in hospital", [*ALWAYS, Drug("insulin", 550, 575, kind="ordered")], stays=[(550, 575)])
    records.person("still in hospital", ALWAYS, {900: 7, 992: 12}, stays=[(990, None)])
    records.person("dies", ALWAYS, dict.fromkeys([400, 500], 7), died=550)
    records.person("leaves", ALWAYS, dict.fromkeys([400, 500], 7), observed=[(0, 550)])
    records.person("returns", ALWAYS, observed=[(0, 190), (210, 449), (520, 999)])
    records.person("type 1", ALWAYS, diagnoses=[(650, "ICD10CM:E10.9", None)])
    records.person("comes of age", ALWAYS, born=date(2003, 10, 1))
    records.person("healthy at first", hba1c={400: 5.5, 500: 6.5, 600: 6})
    records.person("drug before disease", fills("metformin", 500, 1000), dict.fromkeys([400, 500, 600], 5.5))
    records.person("untested", hba1c={}, other=[(500, "local:7", 8, "%", "Hemoglobin A1c, point of care")])
    labs = [(420, POTASSIUM, 4), (450, POTASSIUM, 4), (495, POTASSIUM, 6.2), (495, POTASSIUM, 4.2)]
    labs += [(495, SODIUM, 128), (495, SODIUM, 136), (410, CREATININE, 0.5), (495, CREATININE, 0.9)]
    pregnant = [(450, "ICD10CM:Z34.90", None), (0, "local:2", "Negative pregnancy test")]
    records.person("labs", ALWAYS, None, pregnant, other=[(*own, None) for own in labs], born=date(1966, 1, 1))
    records.person("man", ALWAYS, other=[(495, CREATININE, 176.8, "umol/L"), (600, HBA1C, 8, "%")], sex="M")
    return records


@pytest.fixture(scope="module")
def cohort(spark):
    return rxspark.build_cohort(spark, {"cohort": {"definition": "diabetes"}}, worked_by_hand().frames(spark))


@pytest.fixture(scope="module")
def built(cohort):
    return visits_of(cohort)


def past(built, patient):
    return built.loc[patient].query("not up_to_date")


def moves(visits):
    return {row.Index: (row.current_treatment, row.treatment) for row in visits.itertuples()}


@pytest.mark.parametrize("patient", DRUGS)
def test_drug_records_as_they_are_kept(built, patient):
    assert moves(past(built, patient)) == DRUGS[patient][1]


def test_the_outcome_counts_whatever_happened_next(built):
    visit = built.loc["gives up", 400]
    assert (visit["treatment"], visit["future_outcome"], visit["previous_hba1c"]) == (ORAL, 8, 8)
    assert built.loc["gives up", 480][["hba1c", "latest_hba1c"]].tolist() == [8.75, 8.5]


def test_a_start_belongs_to_the_last_reading_before_it(built):
    assert moves(past(built, "read twice")) == {500: ("none", "none"), 507: ("none", ORAL), 600: (ORAL, ORAL)}
    assert past(built, "read twice")["days_since_start"].tolist() == [365, 365, 90]


def test_ward_readings_are_neither_visits_nor_values(built):
    own = past(built, "in hospital")
    assert (own["hba1c"].to_dict(), own["future_outcome"][400]) == ({400: 7, 500: 8}, 8)


def test_only_what_outlasts_a_stay_is_taken_home(built):
    assert moves(past(built, "refills in hospital")) == steady(ORAL, 400)
    assert built.loc["still in hospital", "hba1c"].to_dict() == {900: 7, 999: 7}


def test_a_visit_without_an_outcome_stays_with_its_reason(built, cohort):
    reasons = built["no_outcome_reason"]
    expected = {("dies", 500): "died", ("leaves", 500): "left", ("in hospital", 500): "not_measured"}
    assert {visit: reasons[visit] for visit in expected} == expected
    assert reasons["long-time user"].dropna().to_dict() == {900: "too_recent"}
    assert (reasons.notna() == (built["future_outcome"].isna() & ~built["up_to_date"])).all()
    assert cohort.counts["without_outcome"] == reasons.value_counts().to_dict()


@pytest.mark.parametrize(
    ("patient", "days"),
    [
        ("returns", [400, 900, 999]),
        ("type 1", [400, 500, 600]),
        ("comes of age", [700, 800, 900, 999]),
        ("healthy at first", [500, 600, 999]),
        ("drug before disease", [600, 999]),
        ("dies", [400, 500]),
    ],
)
def test_eligibility_goes_by_the_past(built, patient, days):
    assert built.loc[patient].index.tolist() == days


def test_what_rules_need(built):
    visit = built.loc["labs", 500]
    assert visit[["potassium", "latest_potassium", "latest_sodium"]].tolist() == [4.6, 6.2, 128]
    # The published equation, for a woman of 55 and a man of 60.
    assert visit["egfr"] == pytest.approx(142 * (0.9 / 0.7) ** -1.2 * 0.9938**55 * 1.012)
    assert built.loc["labs", 700]["egfr"] == pytest.approx(75.5, abs=0.05)
    assert built.loc["man", 500]["egfr"] == pytest.approx(37.5, abs=0.05)
    assert np.isnan(built.loc["man", 400]["egfr"])
    assert built.loc["labs"].query("dx_pregnancy").index.tolist() == [500, 600, 700]


def test_everyone_and_everything_is_accounted_for(cohort, built):
    steps = cohort.attrition.set_index("criterion")
    assert steps["patients"].iloc[0] == len(worked_by_hand().rows["persons"])
    visits = built.query("not up_to_date")
    assert steps.iloc[-1][["patients", "visits"]].tolist() == [len(visits.index.unique("patient_id")), len(visits)]
    assert steps["patients_removed"]["a reading of hba1c, or a change of drugs"] == 1
    assert steps["visits_removed"].iloc[-1] == 3
    # Two starts, and the eleven lapses that came with no other start and outside every window.
    assert steps["visits_removed"]["a reading of hba1c, which these changes of drugs lack"] == 2 + 11
    assert cohort.dropped_records.set_index(["name", "reason"])["records"].to_dict() == {
        ("hba1c", "in hospital or emergency care"): 3,
        (INSULIN, "in hospital or emergency care"): 3,
        (INSULIN, "a dose given by staff"): 1,
        (INSULIN, "an excluded route"): 1,
        (INSULIN, "negative supply"): 2,
        (INSULIN, "impossible supply"): 1,
    }
    assert cohort.unclassified_measurements.to_numpy().tolist() == [
        ["hba1c", "local:7", "Hemoglobin A1c, point of care", 1]
    ]
    assert cohort.counts["as_of"] == str(day(999))


@pytest.mark.slow
def test_new_users_of_five_classes(spark):
    records = Timelines()
    records.person("adds two", [*ALWAYS, *fills("sitagliptin", 420, 1000), *fills("empagliflozin", 610, 1000)])
    records.person("too soon", [*ALWAYS, *fills("glipizide", 420, 1000), *fills("semaglutide", 481, 1000)])
    records.person("both at once", fills("metformin / sitagliptin", 420, 1000))
    records.person("restarts", [*ALWAYS, *fills("glipizide", 100, 200), *fills("gliclazide", 500, 600)])
    records.person("no baseline", [*ALWAYS, *fills("pioglitazone", 420, 1000)], {237: 8, 421: 8, 800: 7})
    records.person("baseline", [*ALWAYS, *fills("pioglitazone", 420, 1000)], {238: 8, 421: 9, 693: 6, 694: 7, 878: 6})
    records.person("on metformin", ALWAYS)
    cohort = rxspark.build_cohort(spark, {"cohort": {"definition": "diabetes_classes"}}, records.frames(spark))
    visits = visits_of(cohort)
    assert moves(visits.query("not up_to_date")) == {
        ("adds two", 420): ("metformin", "dpp4"),
        ("adds two", 610): ("metformin+dpp4", "sglt2"),
        ("too soon", 420): ("metformin", "sulfonylurea"),
        ("baseline", 420): ("metformin", "thiazolidinedione"),
    }
    assert visits.loc["baseline", 420][["hba1c", "future_outcome"]].tolist() == [8, 7]
    assert visits.loc["on metformin", 999]["current_treatment"] == "metformin"
    assert visits.query("tried_sulfonylurea").index.tolist() == [("restarts", 999)]
    assert cohort.config.policy.must_start
