import pytest

from rxspark.config.conditions import ColumnName, Comparison, Logic, parse_condition


def test_conditions_bind_as_in_sql():
    assert parse_condition("BL.K>=5.5 OR not `dx asthma` and sex = 'it''s'") == Logic(
        "or",
        (
            Comparison("BL.K", "ge", 5.5),
            Logic("and", (Logic("not", (Comparison("dx asthma", "eq", True),)), Comparison("sex", "eq", "it's"))),
        ),
    )
    assert parse_condition("a < b") == Comparison("a", "lt", ColumnName("b"))


@pytest.mark.parametrize(
    "text", ["k >", "k > 5,5", "k > 'x'", "(k", "k; drop table x", "f(k)", "1 < k < 2", "k = null"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match="should read like"):
        parse_condition(text)
