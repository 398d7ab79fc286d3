"""Settings as text: reading YAML, and putting a validation error into words."""

from typing import Any, get_args

import yaml
from pydantic import BaseModel, ValidationError

from rxspark.errors import ConfigError, did_you_mean, quoted


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, so that a column called "no" or "007" keeps its name, and refuses repeats."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(problem=f'"{key.value}" is set twice', problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def parse_yaml(text: str | bytes, place: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(
            f"{place}{line}: {error.problem}. Indent with spaces, and quote names that hold * : # ` or a comma."
        ) from None
    except yaml.YAMLError:
        raise ConfigError(f"{place} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None


def explain_invalid(root: type[BaseModel], error: ValidationError) -> str:
    """One sentence per setting at fault. Values are left out, as they may be credentials."""
    faults: dict[str, list[str]] = {}
    sentences = []
    for detail in error.errors():
        path, section = _setting_at(root, detail["loc"])
        if detail["type"] == "extra_forbidden":
            key = str(detail["loc"][-1])
            hint = did_you_mean(key, section.model_fields) or _home_of(key, root)
            hint = hint or f" The choices are {quoted(section.model_fields, 20)}."
            sentences.append(f'"{".".join([*path, key])}" is not a setting.{hint}')
        else:
            text = detail["msg"].removeprefix("Value error, ").split("should ", 1)[-1]
            short = {"missing": "be set", "model_type": "hold settings of its own", "tuple_type": "be a list"}
            empty = "not be empty" if detail["type"].endswith("too_short") else text
            text = "be set" if detail["input"] is None else short.get(detail["type"], empty)
            faults.setdefault(".".join(path), []).append(text)
    sentences += [f"{key} should {', or '.join(dict.fromkeys(texts))}." for key, texts in faults.items()]
    return " ".join(sentences)


def section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def _setting_at(section: type[BaseModel], location: tuple[int | str, ...]) -> tuple[list[str], type[BaseModel]]:
    """The keys of an error's location, without pydantic's names for union members, and their section."""
    path = []
    for part in location:
        if isinstance(part, str) and part in section.model_fields:
            path.append(part)
            section = section_in(section.model_fields[part].annotation) or section
    return path, section


def _home_of(key: str, root: type[BaseModel]) -> str:
    for name, field in root.model_fields.items():
        if (section := section_in(field.annotation)) and key in section.model_fields:
            return f' Did you mean "{name}.{key}"?'
    return ""
