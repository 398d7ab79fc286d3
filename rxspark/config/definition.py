"""A disease as data: who is in its cohort, how visits are laid out, and which records mean what. No Spark here."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from rxspark.config import SHIPPED_DEFINITIONS, Name, Names, Section, validated_section
from rxspark.config.text import parse_yaml
from rxspark.errors import ConfigError, did_you_mean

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
    """`unit` lists the spellings of the feature's unit, and `units` how to get there from others."""

    codes: Annotated[Codes, Field(min_length=1)]
    unit: Names
    units: dict[Name, Conversion] = Field(default_factory=dict)
    unit_required: bool = False
    range: tuple[Annotated[float, Field(ge=-1e9)], Annotated[float, Field(le=1e9)]]

    @model_validator(mode="after")
    def _one_meaning_for_each_unit(self) -> "Measurement":
        if both := set(map(unit_key, self.unit)) & set(map(unit_key, self.units)):
            raise ConfigError(f'In the definition, "{min(both)}" is in both `unit` and `units`. Keep it in one.')
        return self


class Diagnosis(Section):
    codes: Codes = ()
    names: Names = ()
    unless: Names = ()


class Drugs(Section):
    """Products with one of the `ingredients`, whose name has one of the words `only` and none of `unless`."""

    ingredients: Annotated[Names, Field(min_length=1)]
    only: Names = ()
    unless: Names = ()


class Definition(Section):
    outcome: Key
    better: Literal["lower", "higher"]
    measurements: dict[Key, Measurement]
    diagnoses: dict[Key, Diagnosis] = Field(default_factory=dict)
    drug_classes: Annotated[
        dict[Key, Annotated[tuple[Drugs, ...], BeforeValidator(_as_list)]], Field(min_length=1, max_length=60)
    ]
    require_diagnoses: Names = ()
    exclude_diagnoses: Names = ()
    least_observed_days: int = Field(default=365, ge=0)
    least_prior_days: int = Field(default=0, ge=0)
    least_outcome_readings: int = Field(default=3, ge=0)
    line_days: tuple[Days, Days] = (200, 500)
    visit_spacing_days: Days
    last_visit_days: Days
    look_back_days: Days
    carry_days: Days = 365
    outcome_days: tuple[Days, Days]
    gap_days: int = Field(default=30, ge=0)
    supply_days: Days = 30
    active_days: int = Field(default=365, ge=0)
    most_regimens: int | None = Field(default=None, ge=1)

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
