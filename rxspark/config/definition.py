"""A disease as data: who is in its cohort, how visits are laid out, and which records mean what."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from rxspark.config.sections import Name, Names, Section, validated_section
from rxspark.config.text import parse_yaml
from rxspark.errors import ConfigError, did_you_mean

SHIPPED_DEFINITIONS = ("diabetes", "hypertension", "common")
NO_DRUG, OTHER_REGIMEN = "none", "other"
VISIT_COLUMNS = (
    *("visit_id", "patient_id", "visit_date", "up_to_date", "current_treatment", "treatment", "future_outcome"),
    *("age", "sex", "race"),
)
DEEPEST = 10
# mm[Hg] is mmHg, {beats}/min is /min, µmol is umol, and 10^9 is 10*9.
UNIT_NOISE, UNIT_SIGNS = r"\{[^}]*\}|[\s\[\]]", ("µμ^²", "uu*2")


def unit_key(unit: str) -> str:
    return re.sub(UNIT_NOISE, "", unit.lower()).translate(str.maketrans(*UNIT_SIGNS))


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Key = Annotated[str, StringConstraints(pattern=r"^[a-z][a-z0-9_]*$")]
Code = Annotated[str, StringConstraints(pattern=r"^[^:\s]+:\S+$")]
Codes = Annotated[tuple[Code, ...], BeforeValidator(_as_list)]
Days = Annotated[int, Field(ge=1, le=36_500)]
Conversion = Annotated[tuple[float, ...], BeforeValidator(_as_list), Field(min_length=1, max_length=2)]


class Measurement(Section):
    codes: Annotated[Codes, Field(min_length=1)] = Field(
        description="The codes of its readings, each with its vocabulary, as in LOINC:4548-4."
    )
    unit: Names = Field(description="The spellings of the unit that the feature is in.")
    units: dict[Name, Conversion] = Field(
        default_factory=dict,
        description="For each other unit, a factor, or a factor and an offset, that converts from it.",
    )
    unit_required: bool = Field(default=False, description="Whether a reading without a unit is dropped.")
    range: tuple[Annotated[float, Field(ge=-1e9)], Annotated[float, Field(le=1e9)]] = Field(
        description="The lowest and the highest possible value. Other readings are dropped."
    )

    @model_validator(mode="after")
    def _one_meaning_for_each_unit(self) -> "Measurement":
        if both := set(map(unit_key, self.unit)) & set(map(unit_key, self.units)):
            raise ConfigError(f'In the definition, "{min(both)}" is in both `unit` and `units`. Keep it in one.')
        return self


class Diagnosis(Section):
    codes: Codes = Field(default=(), description="Its codes, with * and ? as wildcards.")
    names: Names = Field(default=(), description="Words that show it in a record's name.")
    unless: Names = Field(default=(), description="Words in a record's name that rule it out.")


class Drugs(Section):
    ingredients: Annotated[Names, Field(min_length=1)] = Field(description="A product counts if it has one of these.")
    only: Names = Field(default=(), description="If given, the product's name must have one of these words.")
    unless: Names = Field(default=(), description="The product's name must have none of these words.")


class Definition(Section):
    outcome: Key = Field(description="The measurement that treatments are judged by.")
    better: Literal["lower", "higher"] = Field(description="Whether a lower or a higher outcome is better.")
    measurements: dict[Key, Measurement] = Field(description="The measurements that become features, by name.")
    diagnoses: dict[Key, Diagnosis] = Field(
        default_factory=dict, description="The diagnoses that become features or decide who is in the cohort, by name."
    )
    drug_classes: dict[Key, Annotated[tuple[Drugs, ...], BeforeValidator(_as_list)]] = Field(
        min_length=1, max_length=60, description="The classes that treatments are made of, each with its products."
    )
    require_diagnoses: Names = Field(default=(), description="The diagnoses that a patient must have.")
    exclude_diagnoses: Names = Field(default=(), description="The diagnoses that keep a patient out.")
    least_observed_days: int = Field(
        default=365, ge=0, description="For how many days a patient must have been observed."
    )
    least_prior_days: int = Field(default=0, ge=0, description="How many days of history a visit needs.")
    least_outcome_readings: int = Field(
        default=3, ge=0, description="On how many days a patient needs a reading of the outcome."
    )
    line_days: tuple[Days, Days] = Field(
        default=(200, 500), description="The shortest and the longest line of therapy. A longer one is cut."
    )
    visit_spacing_days: Days = Field(description="The days between two visits of a line.")
    last_visit_days: Days = Field(description="How long before a line's end its visits stop.")
    look_back_days: Days = Field(
        description="A feature is the mean of its readings over this many days up to the visit."
    )
    carry_days: Days = Field(
        default=365, description="For how many days the last reading stands in where the look-back has none."
    )
    outcome_days: tuple[Days, Days] = Field(
        description="The first and the last day after a visit whose readings make its future outcome."
    )
    gap_days: int = Field(
        default=30, ge=0, description="The longest gap between two supplies that counts as continued use."
    )
    supply_days: Days = Field(default=30, description="The length of a supply whose record gives none.")
    active_days: int = Field(
        default=365, ge=0, description="A patient observed within this many days gets an up-to-date visit."
    )
    most_regimens: int | None = Field(
        default=None, ge=1, description="How many regimens keep their names. The rarer ones become `other`."
    )

    @model_validator(mode="after")
    def _consistent(self) -> "Definition":
        named = [
            (self.outcome, "measurements"),
            *((n, "diagnoses") for n in self.require_diagnoses + self.exclude_diagnoses),
        ]
        for name, section in named:
            if name not in (known := getattr(self, section)):
                raise ConfigError(
                    f'The definition names "{name}", which is not in its {section}.{did_you_mean(name, known)}'
                )
        pairs = {f"the range of {name}": measurement.range for name, measurement in self.measurements.items()}
        pairs |= {"line_days": self.line_days, "outcome_days": self.outcome_days}
        pairs |= {"last_visit_days and the shortest line": (self.last_visit_days, self.line_days[0])}
        for name, (low, high) in pairs.items():
            if low > high:
                raise ConfigError(f"In the definition, {name} should be in rising order.")
        columns = [*VISIT_COLUMNS, "synthetic", *self.features[3:]]
        taken = [name for name in columns if columns.count(name) > 1]
        if taken := taken + [name for name in self.drug_classes if name in (NO_DRUG, OTHER_REGIMEN)]:
            raise ConfigError(f'In the definition, the name "{taken[0]}" is taken. Choose another.')
        return self

    @property
    def history(self) -> list[str]:
        """The diagnoses that become features. No one in the cohort has an excluded one."""
        return [name for name in self.diagnoses if name not in self.exclude_diagnoses]

    @property
    def features(self) -> list[str]:
        flags = [*(f"dx_{name}" for name in self.history), *(f"on_{name}" for name in self.drug_classes)]
        return ["age", "sex", "race", *self.measurements, *flags]

    @property
    def columns(self) -> dict[str, Any]:
        """The `columns` settings for the visits that this definition makes."""
        roles = ("visit_id", "patient_id", "visit_date", "treatment", "current_treatment", "future_outcome")
        return {role: role for role in roles} | {"current_outcome": self.outcome, "features": self.features}


def shipped_text(name: str) -> str:
    return files("rxspark.config").joinpath(f"shipped/{name}.yaml").read_text("utf-8")


def load_definition(name: str) -> Definition:
    """A shipped definition by name, or a file."""
    return validated_section(Definition, _settings(name, DEEPEST), f"The definition {name}")


def _settings(name: str, depth: int) -> dict[str, Any]:
    try:
        settings = parse_yaml(shipped_text(name) if name in SHIPPED_DEFINITIONS else Path(name).read_bytes(), name)
    except OSError as error:
        raise ConfigError(
            f"Cannot read the definition {name}: {error.strerror}. Give a YAML file, diabetes or hypertension."
        ) from None
    if not isinstance(settings, dict) or not depth:
        raise ConfigError(f"{name} is not a definition, or extends itself. `rxspark definition diabetes` prints one.")
    if parent := str(settings.pop("extends", None) or ""):
        return _merged(
            _settings(parent if parent in SHIPPED_DEFINITIONS else str(Path(name).parent / parent), depth - 1), settings
        )
    return settings


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, a list is replaced, and null removes a key. A new unit voids old conversions."""
    merged = {key: value for key, value in base.items() if key != "units" or "unit" not in changes}
    for key, value in changes.items():
        both_sections = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _merged(base[key], value) if both_sections else value
    return {key: value for key, value in merged.items() if value is not None}
