"""Each public function says what it takes and gives, with an example that runs."""

import doctest
import inspect
from typing import get_args

import pytest

import rxspark
from rxspark.api import backends
from rxspark.config.definition import Definition
from rxspark.config.sections import Section

pytestmark = pytest.mark.filterwarnings("ignore::rxspark.RxSparkWarning")


def public_functions():
    for name in rxspark.__all__:
        if inspect.isfunction(thing := getattr(rxspark, name)):
            yield name, thing
        for member in dir(thing) if inspect.isclass(thing) else ():
            own = vars(thing).get(member)
            if inspect.isfunction(own) and own.__module__.startswith("rxspark") and not member.startswith("_"):
                yield f"{name}.{member}", own


FUNCTIONS = {name: function for name, function in public_functions() if name != "Config.required"}
ON_SPARK = ["build_cohort", "Cohort.save"]


def run_examples(names, **variables):
    text = "\n".join(inspect.getdoc(FUNCTIONS[name]) + "\n" for name in names)
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, variables, names[0], None, None))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_sections_are_there(name):
    text = inspect.getdoc(FUNCTIONS[name])
    assert all(f"\n{heading}\n---" in text for heading in ("Parameters", "Returns", "Examples"))
    assert [own for own in inspect.signature(FUNCTIONS[name]).parameters if f"\n{own} :" not in text] in ([], ["self"])


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in ON_SPARK])
def test_an_example_in_memory(name, tmp_path, monkeypatch, request):
    if "mlflow" in name:
        request.getfixturevalue("mlflow_client")
    monkeypatch.setattr(backends, "has_spark", lambda: False)
    monkeypatch.chdir(tmp_path)
    run_examples([name])


@pytest.mark.slow
@pytest.mark.release
def test_the_examples_on_spark(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(ON_SPARK, spark=spark)


def sections_in(annotation):
    if inspect.isclass(annotation) and not get_args(annotation) and issubclass(annotation, Section):
        yield annotation
        inner = [field.annotation for field in annotation.model_fields.values()]
    else:
        inner = get_args(annotation)
    for own in inner:
        yield from sections_in(own)


def test_every_setting_has_a_description():
    sections = [*sections_in(rxspark.Config), *sections_in(Definition)]
    assert len(sections) > 15
    assert [name for own in sections for name, field in own.model_fields.items() if not field.description] == []
