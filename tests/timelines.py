"""Records written by day number, in the long form."""

from datetime import date, timedelta

SCHEMAS = {
    "persons": "person_id string, birth_date date, death_date date, sex string",
    "observation_periods": "person_id string, start_date date, end_date date",
    "measurements": "person_id string, date date, code string, value double, unit string",
    "drug_exposures": "person_id string, start_date date, end_date date, days_supply int, name string",
    "diagnoses": "person_id string, date date, code string, name string",
}
HBA1C = "LOINC:4548-4"


def day(number):
    return None if number is None else date(2020, 1, 1) + timedelta(int(number))


def number(when):
    return (when - day(0)).days


class Timelines:
    def __init__(self):
        self.rows = {name: [] for name in SCHEMAS}

    def person(self, name, drugs=(), hba1c=None, diagnoses=(), observed=((0, 999),), died=None, other=()):
        """A drug is (name, first, last[, days of supply]). By default HbA1c is 7 on every hundredth day."""
        self.rows["persons"].append((name, date(1960, 7, 19), day(died), "female"))
        self.rows["observation_periods"] += [(name, day(first), day(last)) for first, last in observed]
        for drug, first, last, *supply in drugs:
            self.rows["drug_exposures"].append((name, day(first), day(last), *(supply or [None]), drug))
        readings = dict.fromkeys(range(0, 1000, 100), 7) if hba1c is None else hba1c
        for when, code, value, unit in [*((when, HBA1C, value, "%") for when, value in readings.items()), *other]:
            self.rows["measurements"].append((name, day(when), code, float(value), unit))
        self.rows["diagnoses"] += [(name, day(when), code, text) for when, code, text in diagnoses]

    def frames(self, spark):
        return {name: spark.createDataFrame(rows, SCHEMAS[name]).coalesce(1) for name, rows in self.rows.items()}
