import pytest

from rxspark.method.labels import contains, label_key, merge_spellings, treatment_key, treatment_positions


@pytest.mark.parametrize(
    ("label", "key"), [("  Type  II ", "type ii"), ("2.0", "2"), ("2.5", "2.5"), ("ＡＣＥ", "ace")]
)
def test_a_label_s_key_ignores_how_it_was_typed(label, key):
    assert label_key(label) == key


@pytest.mark.parametrize("spelling", ["CCB + ace", "ace; ccb", "ccb and ace", "ace, ccb", "ccb/ace", "ace w/ ccb"])
def test_a_combination_s_parts_may_come_in_any_order_and_with_any_join(spelling):
    assert treatment_key(spelling) == "ace+ccb"


@pytest.mark.parametrize("dose", ["metformin 1,000", "heparin 5 u/kg"])
def test_a_dose_is_no_combination(dose):
    assert treatment_key(dose) == dose


def test_a_class_is_contained_as_a_word_that_is_not_negated():
    names = ["ACE+ccb", "ace_inhibitor", "placebo", "non-ace", "w/o ace", "ace-free"]
    assert [name for name in names if contains(name, "ace")] == names[:2]


def test_spellings_merge_under_the_commonest():
    assert merge_spellings({"b": 1, "B": 5, "a": 2}) == {"a": {"a": 2}, "B": {"B": 5, "b": 1}}


def test_an_unknown_or_missing_treatment_has_no_position():
    assert treatment_positions(["ccb+ACE", "diet", None, "Ace"], ["ace", "ace+ccb"]).tolist() == [1, -1, -1, 0]
