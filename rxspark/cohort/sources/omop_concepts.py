"""OMOP's concepts for a person's sex and race, which the reader and the simulator share."""

SEXES = {"8507": "male", "8532": "female"}
RACES = {"8527": "white", "8516": "black", "8515": "asian", "8657": "native", "8557": "hawaiian"}
