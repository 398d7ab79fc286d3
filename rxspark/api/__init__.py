"""The Python API: fit a model, prescribe with it, and store both."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from rxspark.config import Config, ConfigLike, as_config
from rxspark.engine.caching import scratch_in
from rxspark.engine.executors import check_executors
from rxspark.errors import ConfigError, InputError, StorageError, quoted
from rxspark.intake.table import Table
from rxspark.method.labels import label_key
from rxspark.procedure.explanation import Explanation
from rxspark.procedure.fitting import fit_parameters, prepare
from rxspark.procedure.parameters import Parameters
from rxspark.procedure.prescribing import Decisions, prescribe
from rxspark.procedure.retracing import explain_visit
from rxspark.procedure.visits import Visits, read_visits
from rxspark.rules.classes import check_names
from rxspark.runtime.journal import Journal
from rxspark.runtime.translation import own_errors
from rxspark.storage import history, schemas
from rxspark.storage.output import Store
from rxspark.storage.runs import Provenance, Rows, Run, new_id, run_with_visit
from rxspark.storage.saved_models import load_model, model_tables
from rxspark.storage.tracking import require_mlflow

Output = str | PathLike[str]


@dataclass(frozen=True, repr=False)
class Result:
    """What `Model.prescribe` returns. Its DataFrames have the columns of the Delta tables of those names."""

    run_id: str
    model: "Model"
    visits: Visits
    decisions: Decisions
    journal: Journal

    @property
    def prescriptions(self) -> DataFrame:
        """One row per visit: the recommended treatment, and why."""
        return self._table(
            "prescriptions", self.decisions.prescriptions.withColumn("model_id", F.lit(self.model.model_id))
        )

    @property
    def thresholds(self) -> DataFrame:
        """One row per visit: Theorem 2.2's threshold, and whether the policy cleared it."""
        return self._table("thresholds", self.decisions.thresholds)

    @property
    def predictions(self) -> DataFrame:
        """One row per visit and treatment: the predicted outcome and the probability of recommending it."""
        return self._table("predictions", self.decisions.predictions)

    @property
    def rejected(self) -> DataFrame:
        """One row per unusable input row, with the reason."""
        return self._table("rejected", self.visits.rejected)

    @property
    def counts(self) -> dict[str, Any]:
        tally = self.decisions.tally
        prescribed = {
            "prescribed": tally.reasons.total(),
            "switched": tally.switched,
            "reasons": dict(tally.reasons),
        }
        return (
            input_counts(self.visits)
            | prescribed
            | {"needs_review": tally.to_review, "new_levels": dict(tally.new_levels)}
            | {"drift": [{"kind": f.kind, "column": f.column, "serious": f.serious} for f in self.decisions.findings]}
        )

    def explain(self, visit_id: str, neighbors: int = 5) -> Explanation:
        """Why a visit got its prescription, with this many of the most similar past visits per treatment."""
        return self.model.explain_from(self.tables(), visit_id, neighbors)

    def save(self, output: Output, run_id: str | None = None, overwrite: bool = False) -> str:
        """Write the tables as a finished run, and return its id. A finished id is left as it is."""
        store = Store(self.visits.frame.sparkSession, output)
        run = Run(store, "prescribe", self.journal, self.run_id if run_id is None else run_id, overwrite)
        if not run.is_done():
            run.commit(self.tables(), self.model.model_id, self.provenance())
        return run.id

    def tables(self) -> dict[str, Rows]:
        tables = {name: getattr(self, name) for name in ("rejected", "predictions", "thresholds", "prescriptions")}
        return tables | {"visit_features": self._table("visit_features", self.decisions.frame)}

    def provenance(self) -> Provenance:
        provenance = provenance_of(self.visits, self.model.config, self.counts)
        return replace(provenance, synthetic=provenance.synthetic or self.model.provenance.synthetic)

    def _table(self, name: str, frame: DataFrame) -> DataFrame:
        return frame.withColumn("run_id", F.lit(self.run_id)).select(*schemas.columns(name))

    def __repr__(self) -> str:
        return f"Result(run_id={self.run_id!r}, counts={self.counts})"


@dataclass(frozen=True, repr=False)
class Model:
    """A fitted model. `parameters` is on the driver, and the `references` (past visits) stay on the cluster."""

    model_id: str
    config: Config
    parameters: Parameters
    references: DataFrame
    provenance: Provenance
    journal: Journal
    rejected: DataFrame | None = None

    @property
    def treatments(self) -> list[str]:
        """The treatments that have a model."""
        return self.parameters.treatments

    def prescribe(self, visits: DataFrame, config: ConfigLike | None = None) -> Result:
        """Recommend a treatment for each visit. The visits need no future outcome.

        `config` replaces the settings of the fit for this call, for instance to change the policy.
        """
        model = self if config is None else self.configured(as_config(config))
        table, journal = as_table(visits, model.config), Journal()
        with working(visits.sparkSession, model.config, journal):
            return model.prescribe_visits(model.read(table, journal), journal)

    def save(self, output: Output) -> str:
        """Store the model in a folder, a URI or catalog.schema, and return its id."""
        run = Run(Store(self.references.sparkSession, output), "fit", self.journal, self.model_id)
        if not run.is_finished():
            run.commit(self.tables(), self.model_id, self.provenance)
        elif load_model(run.store, self.model_id)[1].digest != self.parameters.digest:
            raise StorageError(
                f'{run.store.label} holds another model called "{self.model_id}". Save this one elsewhere.'
            )
        return self.model_id

    def configured(self, config: Config) -> "Model":
        """This model under other settings, provided that they speak of the same outcome."""
        fitted = self.provenance.config
        for key, then, now in (
            ("outcome.better", fitted.outcome.better, config.outcome.better),
            ("columns.future_outcome", fitted.columns.future_outcome, config.columns.future_outcome),
            ("columns.current_outcome", fitted.columns.current_outcome, config.columns.current_outcome),
        ):
            if label_key(then or "") != label_key(now or ""):
                raise ConfigError(
                    f'The model "{self.model_id}" was fitted with {key}: {then or "null"}, and the configuration '
                    f"says {now or 'null'}. Restore the setting, or fit again."
                )
        if config.policy.support and not self.parameters.support:
            raise ConfigError(
                f'policy.support needs a model that was fitted with it, and "{self.model_id}" was not. Fit again.'
            )
        check_names(config.policy, self.treatments, list(self.parameters.too_small))
        return replace(self, config=config)

    def explain_from(self, tables: Mapping[str, Any], visit_id: str, neighbors: int) -> Explanation:
        check_executors(self.references.sparkSession)
        with own_errors():
            return explain_visit(
                tables, str(visit_id).strip(), self.parameters, self.references, self.config, neighbors
            )

    def read(self, table: Table, journal: Journal, select: Callable[[DataFrame], DataFrame] | None = None) -> Visits:
        columns, fitted = self.config.columns, self.provenance.config
        if (columns.features, self.config.model) != (fitted.columns.features, fitted.model):
            journal.warn("columns.features or a model setting has changed since the fit. The model keeps its own.")
        if dropped := [rule.when for rule in fitted.policy.rules if rule not in self.config.policy.rules]:
            journal.warn(
                f"These rules of the fit are changed or gone, and do not apply as they did: {quoted(dropped)}."
            )
        with journal.stage("Reading visits"):
            return read_visits(table, self.config, journal, self.parameters.encoder.kinds, select=select)

    def prescribe_visits(self, visits: Visits, journal: Journal) -> Result:
        decisions = prescribe(visits, self.parameters, self.references, self.config, journal)
        return Result(new_id(), self, visits, decisions, journal)

    def tables(self) -> dict[str, Rows]:
        tables = model_tables(self.parameters, self.references, self.provenance.config)
        return tables if self.rejected is None else tables | {"rejected": self.rejected}

    def __repr__(self) -> str:
        return f"Model(model_id={self.model_id!r}, treatments={self.treatments})"


def fit(visits: DataFrame, config: ConfigLike) -> Model:
    """Fit RLAD and K-NN per treatment, on the visits that have a future outcome.

    `config` is a `Config`, a dictionary of the same shape, or the path of a YAML file. The work runs on
    the session that `visits` belongs to, and only weights and counts come to the driver.
    """
    config, journal = as_config(config), Journal()
    table = as_table(visits, config)
    with working(visits.sparkSession, config, journal):
        training = read_training(table, config, journal)  # the model's `rejected` needs it to outlive this block
        return fit_visits(training, config, journal, new_id())


def load(spark: SparkSession, output: Output, model_id: str | None = None) -> Model:
    """Open a stored model, by default the latest."""
    store = Store(spark, output)
    model_id, parameters, references, provenance = load_model(store, model_id)
    config = provenance.config.model_copy(update={"output": store.output})
    return Model(model_id, config, parameters, references, provenance, Journal())


def latest_prescriptions(spark: SparkSession, output: Output) -> DataFrame:
    """One row per patient: the prescription for her latest visit, from the last finished run that has it."""
    return history.latest_prescriptions(Store(spark, output))


def explain(
    spark: SparkSession, output: Output, visit_id: str, run_id: str | None = None, neighbors: int = 5
) -> Explanation:
    """Why a stored prescription is what it is, by default in the latest finished run that has the visit.

    The numbers are worked out afresh from the stored model and that run's settings, and must equal those stored.
    """
    store = Store(spark, output)
    run = run_with_visit(store, str(visit_id).strip(), run_id)
    model = load(spark, output, run.model_id).configured(Config.model_validate_json(run.configuration))
    tables = {
        name: store.rows(name, run.run_id)
        for name in ("prescriptions", "predictions", "thresholds", "visit_features", "rejected")
    }
    return model.explain_from(tables, visit_id, neighbors)


@contextmanager
def working(spark: SparkSession, config: Config, journal: Journal) -> Iterator[None]:
    """Make sure that a session can do the work, and say where its scratch tables go if it cannot cache."""
    require_mlflow(config)
    check_executors(spark)
    with scratch_in(config.scratch, journal), own_errors():
        yield


def read_training(table: Table, config: Config, journal: Journal) -> Visits:
    with journal.stage("Reading visits"):
        return read_visits(table, config, journal)


def fit_visits(visits: Visits, config: Config, journal: Journal, model_id: str) -> Model:
    training = prepare(visits, config, journal)
    parameters = replace(
        fit_parameters(training, config, journal), unmodelled=training.grouping.unmodelled(visits.training)
    )
    counts = input_counts(visits) | {"trained_on": sum(training.sizes)}
    provenance = provenance_of(visits, config, counts)
    return Model(model_id, config, parameters, training.references, provenance, journal, visits.rejected)


def provenance_of(visits: Visits, config: Config, counts: dict[str, Any]) -> Provenance:
    return Provenance(config, visits.source, visits.census.fingerprint, visits.census.synthetic, counts)


def input_counts(visits: Visits) -> dict[str, Any]:
    census = visits.census
    return {
        "rows": census.rows,
        "rejected": census.rejected.total(),
        "without_outcome": census.without_outcome,
    }


def as_table(visits: DataFrame, config: Config) -> Table:
    if not hasattr(visits, "sparkSession"):
        raise InputError(f"Visits must be a Spark DataFrame, not {type(visits).__name__}. Use spark.createDataFrame.")
    return Table.of(visits, "the DataFrame", config.csv.date_order)
