"""The reference pages list everything that there is."""

import re
from pathlib import Path

import pytest

from rxspark.config import Config, Section
from rxspark.method.policy import Reason
from rxspark.storage import schemas

ROOT = Path(__file__).parent.parent


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def test_every_setting_is_documented():
    names = []
    for name, field in Config.model_fields.items():
        is_section = isinstance(field.annotation, type) and issubclass(field.annotation, Section)
        names += [f"{name}.{key}" for key in field.annotation.model_fields] if is_section else [name]
    assert [name for name in names if f"`{name}`" not in page("configuration")] == []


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
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (path.name, anchor)
