"""Synthetic patients as OMOP tables, with planted effects and the untidiness of real records. No Spark here.

A patient has a level of the outcome of her own, to which each regimen adds its effect for as long as she takes it.
Clinicians choose by her age and her last reading, which the records show, so nothing hidden confounds.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from scipy.special import softmax

from rxspark.cohort.diseases import MEASURES
from rxspark.cohort.omop import RACES, SEXES
from rxspark.cohort.simulator import Simulation, patient_features, regimen_effects
from rxspark.config.definition import load_definition
from rxspark.method.arrays import Floats, Ints
from rxspark.method.policy import draw_from

CHUNK_PATIENTS = 2_000
LINES, LINE_DAYS, SUPPLY_DAYS, READING_DAYS, PANEL_DAYS = 5, 280, 70, 35, 140
FIRST_DAY, FIRST_PERSON = np.datetime64("2019-01-01"), 4_000_000_000_000_000_001
# OMOP keeps the concept ids above this for local use.
LOCAL, EHR = 2_000_000_000, 32817
READING_NOISE = 0.3
INGREDIENTS = {
    "oral": "metformin",
    "injectable": "insulin glargine",
    "ace": "lisinopril",
    "arb": "losartan",
    "ccb": "amlodipine",
    "thiazide": "hydrochlorothiazide",
    "alpha": "doxazosin",
    "beta": "metoprolol",
    "unrelated": "simvastatin",
}
TABLES = ("person", "observation_period", "measurement", "drug_exposure", "condition_occurrence", "truth")


class Vocabulary:
    """Invented concepts for what the definition knows. Each drug is a product under its ingredient."""

    def __init__(self, cohort: str) -> None:
        self.definition = load_definition(cohort)
        concepts = {}
        for name, measurement in self.definition.measurements.items():
            concepts[name] = name, "Measurement", "Lab Test", *measurement.codes[0].split(":")
            concepts[f"{name} unit"] = name, "Unit", "Unit", "UCUM", measurement.unit[0]
        concepts["mmol/mol"] = "mmol/mol", "Unit", "Unit", "UCUM", "mmol/mol"
        for name, diagnosis in self.definition.diagnoses.items():
            concepts[f"dx_{name}"] = name, "Condition", "Disorder", *diagnosis.codes[0].split(":")
        for number, (name, ingredient) in enumerate(INGREDIENTS.items()):
            concepts[ingredient] = ingredient, "Drug", "Ingredient", "Synthetic", ingredient
            concepts[name] = f"Synthetic product {number}", "Drug", "Branded Drug", "Synthetic", name
        self.ids = {key: LOCAL + place for place, key in enumerate(concepts, 1)}
        columns = ["concept_name", "domain_id", "concept_class_id", "vocabulary_id", "concept_code"]
        self.concepts = pd.DataFrame(concepts.values(), columns=columns).assign(concept_id=list(self.ids.values()))

    def tables(self) -> dict[str, pd.DataFrame]:
        links = [(self.ids[ingredient], self.ids[name], 1, 1) for name, ingredient in INGREDIENTS.items()]
        columns = [
            "ancestor_concept_id",
            "descendant_concept_id",
            "min_levels_of_separation",
            "max_levels_of_separation",
        ]
        valid = {"valid_start_date": np.datetime64("1970-01-01"), "valid_end_date": np.datetime64("2099-12-31")}
        return {"concept": self.concepts.assign(**valid), "concept_ancestor": pd.DataFrame(links, columns=columns)}


@dataclass(frozen=True)
class _Patients:
    """`regimens` has each patient's treatment in each line, and `readings` her outcome every READING_DAYS."""

    ids: Ints
    start: np.ndarray
    columns: dict[str, np.ndarray]
    regimens: Ints
    readings: Floats
    true_outcomes: Floats


def chunk_count(patients: int) -> int:
    return ceil(patients / CHUNK_PATIENTS)


def simulate_table(simulation: Simulation, patients: int, chunk: int, table: str) -> pd.DataFrame:
    """One chunk of one of TABLES. `truth` has each patient's expected outcome under each treatment."""
    size = min(CHUNK_PATIENTS, patients - chunk * CHUNK_PATIENTS)
    people, rng = (
        _patients(simulation, chunk, size),
        np.random.default_rng([simulation.seed, chunk, 1 + TABLES.index(table)]),
    )
    if table == "truth":
        treatments = list(simulation.disease.regimens)
        rows = {
            "patient_id": people.ids.astype(str).astype(object).repeat(len(treatments)),
            "treatment": treatments * size,
        }
        return pd.DataFrame(rows).assign(true_outcome=people.true_outcomes.ravel(), synthetic=True)
    if table == "person":
        return _persons(people)
    makers = {"measurement": _measurements, "drug_exposure": _drugs, "condition_occurrence": _conditions}
    frame = makers.get(table, _periods)(people, simulation, Vocabulary(simulation.cohort), rng)
    frame.insert(0, f"{table}_id", chunk * 10**9 + np.arange(1, len(frame) + 1))
    return frame


def _patients(simulation: Simulation, chunk: int, size: int) -> _Patients:
    rng, disease = np.random.default_rng([simulation.seed, chunk]), simulation.disease
    columns, scores = patient_features(rng, np.arange(size), np.zeros(size, int))
    levels = scores[disease.outcome][:, None] * 0.7 + simulation.effect * regimen_effects(
        disease, scores, simulation.nonlinearity
    )
    intensity = np.array([len(classes) for classes in disease.regimens.values()])
    noise = READING_NOISE * rng.standard_t(6, (size, LINES, LINE_DAYS // READING_DAYS))
    regimens, last = (
        np.empty((size, LINES), np.int64),
        scores[disease.outcome] * 0.7 + READING_NOISE * rng.normal(size=size),
    )
    readings = [last[:, None]]
    for line in range(LINES):
        chances = softmax(np.log(disease.shares) / 2 + np.outer(0.4 * last + 0.1 * scores["age"], intensity), axis=1)
        regimens[:, line] = draw_from(chances, rng.random(size))
        readings.append(levels[np.arange(size), regimens[:, line], None] + noise[:, line])
        last = readings[-1][:, -1]
    scale, start = MEASURES[disease.outcome], FIRST_DAY + rng.integers(0, 300, size)
    ids = FIRST_PERSON + chunk * CHUNK_PATIENTS + np.arange(size)
    return _Patients(
        ids, start, columns, regimens, scale.mean + scale.sd * np.hstack(readings), scale.mean + scale.sd * levels
    )


def _persons(people: _Patients) -> pd.DataFrame:
    def concept(names: dict[str, str], values: np.ndarray) -> Ints:
        ids = {name: int(number) for number, name in names.items()}
        return np.array([ids.get(value, 0) for value in values])

    columns = people.columns
    return pd.DataFrame(
        {
            "person_id": people.ids,
            "gender_concept_id": concept(SEXES, columns["sex"]),
            "year_of_birth": 2019 - columns["age"].astype(np.int64),
            "race_concept_id": concept(RACES, columns["race"]),
            "ethnicity_concept_id": 0,
            "person_source_value": [f"synthetic-{number}" for number in people.ids],
            "race_source_value": columns["race"],
        }
    )


def _periods(people: _Patients, *_: object) -> pd.DataFrame:
    dates = {
        "observation_period_start_date": people.start,
        "observation_period_end_date": people.start + LINES * LINE_DAYS,
    }
    return pd.DataFrame({"person_id": people.ids} | dates).assign(period_type_concept_id=EHR)


def _measurements(
    people: _Patients, simulation: Simulation, vocabulary: Vocabulary, rng: np.random.Generator
) -> pd.DataFrame:
    """Some readings are missing, some impossible, and a fifth of HbA1c is in mmol/mol."""
    parts = []
    for name, measure in MEASURES.items():
        values, step = people.readings, READING_DAYS
        if name != simulation.disease.outcome:
            drift = 0.15 * measure.sd * rng.normal(size=(len(people.ids), LINES * LINE_DAYS // PANEL_DAYS))
            values, step = people.columns[name][:, None] + drift, PANEL_DAYS
        person, when = np.nonzero(rng.random(values.shape) >= simulation.missing * (step == PANEL_DAYS))
        values = values[person, when] * np.where(rng.random(len(person)) < simulation.outliers, 100, 1)
        molar = (rng.random(len(person)) < 0.2) & (name == "hba1c")
        part = {
            "person_id": people.ids[person],
            "measurement_concept_id": vocabulary.ids[name],
            "measurement_date": people.start[person] + when * step,
            "measurement_type_concept_id": EHR,
            "value_as_number": np.where(molar, (values - 2.152) / 0.09148, values).round(measure.decimals),
            "unit_concept_id": np.where(molar, vocabulary.ids["mmol/mol"], vocabulary.ids[f"{name} unit"]),
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def _drugs(people: _Patients, simulation: Simulation, vocabulary: Vocabulary, rng: np.random.Generator) -> pd.DataFrame:
    """Refills within a line come up to ten days early or late, and a tenth of the exposures have no end date."""
    parts, fills = [], LINE_DAYS // SUPPLY_DAYS
    for name in [*simulation.disease.drugs, "unrelated"]:
        has = np.array([name in classes for classes in simulation.disease.regimens.values()])[people.regimens]
        taking = has if name != "unrelated" else rng.random(has.shape) < 0.2
        person, line, fill = np.nonzero(taking[:, :, None].repeat(fills, axis=2))
        shift = rng.integers(-10, 11, len(person)) * ((fill > 0) & (fill < fills - 1))
        start = people.start[person] + line * LINE_DAYS + fill * SUPPLY_DAYS + shift
        part = {
            "person_id": people.ids[person],
            "drug_concept_id": vocabulary.ids[name],
            "drug_exposure_start_date": start,
            "drug_exposure_end_date": np.where(
                rng.random(len(start)) < 0.1, np.datetime64("NaT", "D"), start + SUPPLY_DAYS - 1
            ),
            "drug_type_concept_id": EHR,
            "days_supply": SUPPLY_DAYS,
        }
        parts.append(pd.DataFrame(part))
    return pd.concat(parts, ignore_index=True)


def _conditions(
    people: _Patients, simulation: Simulation, vocabulary: Vocabulary, rng: np.random.Generator
) -> pd.DataFrame:
    flags = {name: has for name, has in people.columns.items() if name.startswith("dx_") and name in vocabulary.ids}
    everyone = "dx_type_2_diabetes" if simulation.cohort == "diabetes" else "dx_hypertension"
    flags |= {everyone: np.ones(len(people.ids), bool), "dx_type_1_diabetes": rng.random(len(people.ids)) < 0.02}
    person, which = np.nonzero(np.column_stack(list(flags.values())))
    concepts = np.array([vocabulary.ids[name] for name in flags])[which]
    rows = {
        "person_id": people.ids[person],
        "condition_concept_id": concepts,
        "condition_start_date": people.start[person],
    }
    return pd.DataFrame(rows).assign(condition_type_concept_id=EHR)
