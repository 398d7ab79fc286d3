"""The settings of a run. The defaults are the paper's method."""

import codecs
from collections.abc import Iterable, Mapping
from datetime import date
from os import PathLike, fspath
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    field_validator,
    model_validator,
)

from rxspark.config.conditions import parse_condition
from rxspark.config.locations import resolve, resolve_path
from rxspark.config.text import explain_invalid, parse_yaml
from rxspark.errors import ConfigError
from rxspark.method.tuning import PENALTIES

SHIPPED_DEFINITIONS = ("diabetes", "hypertension", "common")

Auto = Literal["auto"]
Name = Annotated[str, StringConstraints(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
Location = Annotated[Name, BeforeValidator(lambda value: fspath(value) if isinstance(value, PathLike) else value)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_is_default(cls, value: Any) -> Any:
        return {} if value is None else value


class Columns(Section):
    """Which column plays which part. `features`, `numeric` and `categorical` take * and ? as wildcards."""

    visit_id: Name | None = None
    patient_id: Name | None = None
    visit_date: Name | None = None
    treatment: Name = "treatment"
    current_treatment: Name | None = None
    current_outcome: Name | None = None
    future_outcome: Name = "future_outcome"
    features: Annotated[Names, Field(min_length=1)]
    numeric: Names = ()
    categorical: Names = ()


class Outcome(Section):
    better: Literal["lower", "higher"] = "lower"


class ModelSettings(Section):
    predictor: Literal["rlad_knn", "pooled"] = "rlad_knn"
    solver: Literal["interior_point", "cvxpy"] = "interior_point"
    penalty: Auto | Annotated[float, Field(ge=0)] = "auto"
    neighbors: Auto | Annotated[int, Field(ge=1)] = "auto"
    subsamples: int = Field(default=100, ge=2)
    subsample_fraction: Share = 0.9
    min_group_visits: int = Field(default=20, ge=5)
    min_level_visits: int = Field(default=10, ge=1)

    @property
    def penalties(self) -> tuple[float, ...]:
        """The values of r to choose from."""
        return PENALTIES if self.penalty == "auto" else (self.penalty,)


class Rule(Section):
    """A contraindication: where `when` holds or is unknown, no treatment with a `forbid` class is given."""

    when: Name
    forbid: Annotated[Names, Field(min_length=1)]

    @field_validator("when")
    @classmethod
    def _readable(cls, value: str) -> str:
        parse_condition(value)
        return value


class PolicySettings(Section):
    mode: Literal["randomized", "deterministic"] = "randomized"
    xi: Auto | Positive = "auto"
    epsilon: Share = 0.1
    switch: Literal["threshold", "confident"] = "threshold"
    min_gain: float = Field(default=0, ge=0)
    target: float | None = None
    costs: dict[Name, float] = {}
    rules: tuple[Rule, ...] = ()
    classes: dict[Name, Names] = {}
    support: bool = False
    never_recommend: Names = ("other",)

    @property
    def guarded(self) -> bool:
        """Whether anything departs from the paper's policy."""
        settings = self.min_gain, self.target is not None, self.costs, self.rules, self.support
        return self.switch != "threshold" or any(settings)


class EvaluationSettings(Section):
    """`propensities` gives each treatment's known probability, or the column that holds it."""

    repetitions: int = Field(default=5, ge=1)
    max_visits: int = Field(default=100_000, ge=100)
    subgroups: Names | None = None
    propensities: dict[Name, Annotated[Share | Name, Field(union_mode="left_to_right")]] = {}


class CsvSettings(Section):
    """What a CSV file or a workbook leaves ambiguous. None means: tell from the file."""

    delimiter: Annotated[str, StringConstraints(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: Name | None = None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            return value and codecs.lookup(value).name
        except LookupError:
            raise ValueError("should be an encoding such as utf-8 or cp1252") from None


class DriftSettings(Section):
    """How far the visits to prescribe for may differ from the training data, and what happens if they do."""

    action: Literal["warn", "fail"] = "warn"
    max_shift: Positive = 1
    max_share: Share = 0.25


class MlflowSettings(Section):
    experiment: Name | None = None


class CohortSettings(Section):
    """Where the records are, and the disease. `definition` is the name of a shipped one, or a YAML file."""

    source: Location | None = None
    vocabulary: Location | None = None
    format: Literal["omop", "synthea", "long"] | None = None
    definition: Location
    as_of: date | None = None


class SparkSettings(Section):
    """`block_megabytes` and `scratch` apply everywhere, `conf` to any session that rxspark starts, the rest to the
    embedded one."""

    block_megabytes: Positive = 32
    scratch: Location | None = None
    conf: dict[str, str] = {}
    cores: int | None = Field(default=None, ge=1)
    memory: Annotated[str, StringConstraints(pattern=r"^[0-9]+[mgMG]$")] | None = None
    jars: Location | None = None
    repository: Name | None = None
    log_file: Location | None = None

    @property
    def block_bytes(self) -> float:
        return self.block_megabytes * 2**20


class Config(Section):
    """All settings. The Python API takes its DataFrames as arguments, and needs no `input` or `output`."""

    input: Location | None = None
    output: Location | None = None
    seed: int = Field(default=0, ge=0, lt=2**63)
    columns: Columns
    outcome: Outcome = Outcome()
    model: ModelSettings = ModelSettings()
    policy: PolicySettings = PolicySettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    drift: DriftSettings = DriftSettings()
    mlflow: MlflowSettings = MlflowSettings()
    cohort: CohortSettings | None = None
    csv: CsvSettings = CsvSettings()
    spark: SparkSettings = SparkSettings()

    @model_validator(mode="after")
    def _target_has_an_outcome(self) -> "Config":
        if self.policy.target is not None and not self.columns.current_outcome:
            raise ConfigError("policy.target needs columns.current_outcome, to tell who is at the target.")
        return self

    @property
    def scratch(self) -> str | None:
        """Where tables go that stand in for a cache."""
        location = self.spark.scratch or self.output
        return location and resolve(location)

    def required(self, key: Literal["input", "output"]) -> str:
        if not (value := getattr(self, key)):
            raise ConfigError(f'The configuration has no "{key}". Add it, or pass --set {key}=...')
        return str(value)


ConfigLike = Config | Mapping[str, Any] | str | PathLike[str]


def as_config(config: ConfigLike) -> Config:
    if isinstance(config, Config):
        return config
    return _validated(config, "The configuration") if isinstance(config, Mapping) else load_config(config)


def load_config(path: str | PathLike[str], overrides: Iterable[str] = ()) -> Config:
    """Read a YAML file, then apply overrides of the form "key.path=value".

    Relative paths in the file are relative to the file. Those in overrides are relative to the working
    directory, like any other path on a command line.
    """
    path = Path(path)
    try:
        settings = parse_yaml(path.read_bytes(), str(path))
    except OSError as error:
        message = f"Cannot read {path}: {error.strerror}. `rxspark init INPUT` writes a configuration."
        raise ConfigError(message) from None
    if not isinstance(settings, dict):
        raise ConfigError(f'{path} should hold settings such as "input: visits.csv". `rxspark init` writes them.')
    _resolve_paths(settings, path.absolute().parent)
    return _validated(with_overrides(settings, overrides), str(path))


def with_overrides(settings: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not key:
            raise ConfigError("--set takes key.path=value, such as --set policy.mode=deterministic.")
        # Spark's own keys have dots in them.
        *parents, last = key.split(".", 2 if key.startswith("spark.conf.") else -1)
        section = settings
        for parent in parents:
            section[parent] = section.get(parent) or {}
            section = section[parent]
            if not isinstance(section, dict):
                raise ConfigError(f'--set {key}: "{parent}" is a single setting, with no keys of its own.')
        structured = text.startswith(("[", "{", '"', "'")) or text in ("", "null")
        section[last] = parse_yaml(text, f"--set {key}") if structured else text
    _resolve_paths(settings, Path.cwd())
    return settings


def validated_section(section: type[Section], settings: Any, place: str) -> Any:
    try:
        return section.model_validate(settings)
    except ValidationError as error:
        raise ConfigError(f"{place}: {explain_invalid(section, error)}") from None


def _validated(settings: Mapping[str, Any], place: str) -> Config:
    return validated_section(Config, _with_definition(dict(settings)), place)


def _with_definition(settings: dict[str, Any]) -> dict[str, Any]:
    """A cohort's definition fills in the `columns` and `outcome` settings that are not given."""
    from rxspark.config.definition import load_definition  # it is made of this module's sections

    cohort: Any = settings.get("cohort")
    given = {key: settings.get(key) or {} for key in ("columns", "outcome")}
    if not all(isinstance(section, dict) for section in (cohort, *given.values())) or not cohort.get("definition"):
        return settings
    definition = load_definition(str(cohort["definition"]))
    defaults = {"columns": definition.columns, "outcome": {"better": definition.better}}
    return settings | {key: defaults[key] | given[key] for key in given}


def _resolve_paths(settings: dict[str, Any], base: Path) -> None:
    spark, cohort = (part if isinstance(part, dict) else {} for part in map(settings.get, ("spark", "cohort")))
    for section, keys, resolver in (
        (settings, ("input", "output"), resolve),
        (cohort, ("source", "vocabulary"), resolve),
        (cohort, () if cohort.get("definition") in SHIPPED_DEFINITIONS else ("definition",), resolve_path),
        (spark, ("scratch",), resolve),
        (spark, ("jars", "log_file"), resolve_path),
    ):
        for key in keys:
            if isinstance(section.get(key), str) and section[key]:
                section[key] = resolver(section[key], base)
