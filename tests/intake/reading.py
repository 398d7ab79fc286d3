"""Reading a table of `worlds` as a fit would, without the fit."""

import pandas as pd
from worlds import configured, heard

from rxspark.api import as_table, read_training
from rxspark.config import as_config
from rxspark.intake.cleaning import assumptions
from rxspark.runtime.journal import Journal

# These say what was made of a cell. No fit reads them.
REMARKS = ["notes", "doubt"]


def read(data, columns=None, **sections):
    """The visits, and the warnings as one text."""
    config = as_config(configured(columns, **sections))
    return heard(read_training, as_table(data, config), config, Journal())


def counts(visits):
    """The part of `Result.counts` that is about cells."""
    return assumptions.counts(visits.notes)


def values(visits, column):
    place = visits.cleaner.numeric_features.index(column)
    return pd.Series([row[place] for row in visits.frame["numbers"]])


def assert_read_alike(one, other):
    """A fit gets the same visits from both, with the same kinds of features and of outcome."""
    assert (one.kinds, one.outcome) == (other.kinds, other.outcome)
    pd.testing.assert_frame_equal(one.frame.drop(columns=REMARKS), other.frame.drop(columns=REMARKS), check_exact=True)
