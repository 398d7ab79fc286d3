"""Fitting a model."""

from __future__ import annotations

from rxspark.api.backends import as_table, backend_for, session_of, working
from rxspark.api.model import Model
from rxspark.api.provenance import input_counts, provenance_of
from rxspark.config import Config, ConfigLike, as_config
from rxspark.intake.tables.table import Table
from rxspark.procedure.backend.base import Rows
from rxspark.procedure.data.visits import Visits, read_visits
from rxspark.procedure.fit import fitting
from rxspark.procedure.fit.training import Training
from rxspark.runtime.journal import Journal
from rxspark.runtime.threads import one_thread
from rxspark.storage.provenance import new_id


def fit(visits: Rows, config: ConfigLike) -> Model:
    """Learn what each treatment does, from the visits that have a future outcome.

    A pandas or polars DataFrame, an Arrow table or a local file is fitted in this process, and needs neither Spark nor
    Java. A Spark DataFrame is fitted on its own session. All give the same model.

    On Spark, the table stays on the cluster, but parts of bounded size come to the driver: the categories' levels,
    histograms of the numeric columns, and samples of the large treatment groups.

    Parameters
    ----------
    visits : DataFrame, Arrow table or path
        One row per visit. The `columns` settings say which column plays which part.
    config : dict, str, path or Config
        The settings, or the YAML file that holds them. They need no `input` or `output`.

    Returns
    -------
    Model
        It holds the encoded training visits, so treat it as patient data.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> model = rxspark.fit(visits, {"columns": columns})
    >>> model.treatments
    ['injectable', 'none', 'oral', 'oral+injectable']
    """
    config, journal = as_config(config), Journal()
    table = as_table(visits, config)
    with working(session_of(table.frame), config, journal):
        training = read_training(table, config, journal)  # the model's `rejected` needs it to outlive this block
        return fit_visits(training, config, journal, new_id())


def read_training(table: Table, config: Config, journal: Journal) -> Visits:
    return read_visits(backend_for(table.frame, config), table, config, journal)


def fit_visits(visits: Visits, config: Config, journal: Journal, model_id: str) -> Model:
    return fit_training(Training.from_visits(visits, config, journal), visits, config, journal, model_id)


def fit_training(training: Training, visits: Visits, config: Config, journal: Journal, model_id: str) -> Model:
    with one_thread():
        fitted = fitting.fit(training, config, journal)
    counts = input_counts(visits) | {"trained_on": sum(training.grouping.sizes.values())}
    provenance, rejected = provenance_of(visits, config, counts), visits.labelled(visits.rejected)
    return Model(model_id, config, fitted.parameters, fitted.references, provenance, journal, rejected)
