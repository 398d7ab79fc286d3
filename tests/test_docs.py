"""The reference pages list everything that there is."""

import re
from pathlib import Path

import pytest

from rxspark.config import Config
from rxspark.config.definition import Definition, load_definition
from rxspark.config.text import section_in
from rxspark.method.reasons import Reason
from rxspark.storage import schemas

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def test_every_setting_is_documented():
    names = []
    for name, field in Config.model_fields.items():
        section = section_in(field.annotation)
        names += [f"{name}.{key}" for key in section.model_fields] if section else [name]
    assert [name for name in names if f"`{name}`" not in page("configuration")] == []
    assert [name for name in Definition.model_fields if not re.search(rf"`{name}`|{name}:", page("cohorts"))] == []


def test_the_example_of_a_definition_loads(tmp_path):
    (tmp_path / "gout.yaml").write_text(re.findall(r"```yaml\n(.*?)```", page("cohorts"), re.DOTALL)[-1])
    assert load_definition(str(tmp_path / "gout.yaml")).features[-2:] == ["on_xanthine", "on_uricosuric"]


@pytest.mark.parametrize("table", schemas.SCHEMAS)
def test_every_column_is_documented(table):
    text = re.search(rf"^\| `{table}` \|.*|^`{table}` has one row.*(\n.+)*", page("tables"), re.MULTILINE)[0]
    assert [column for column in list(schemas.columns(table))[1:] if f"`{column}`" not in text] == []


def test_the_reasons_are_documented_in_their_order():
    values = [reason.value for reason in Reason]
    assert [word for word in re.findall(r"^\| `(\w+)` \|", page("tables"), re.MULTILINE) if word in values] == values


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            linked = path.parent / target if target else path
            assert linked.exists(), (path.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.+)", linked.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    heading.lower().replace(" ", "-").replace("'", "").replace("?", "") for heading in headings
                ], (
                    path.name,
                    anchor,
                )
