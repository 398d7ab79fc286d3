"""The OMOP vocabulary of the simulated records."""

import numpy as np
import pandas as pd

from rxspark.config.definition import load_definition

# OMOP keeps the concept ids above this for local use.
LOCAL = 2_000_000_000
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
