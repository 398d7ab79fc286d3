"""Judging a policy on held-out patients."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from rxspark.api.backends import Output, as_table, backend_for, opened, session_of, working
from rxspark.api.curated import Curated
from rxspark.api.provenance import input_counts, provenance_of
from rxspark.config import Config, ConfigLike, as_config
from rxspark.errors import ConfigError, quoted
from rxspark.evaluation.pipeline import evaluate_selection
from rxspark.evaluation.policies.reference_policies import as_guideline
from rxspark.evaluation.population.selection import Selection, select
from rxspark.evaluation.population.trained_on import SEEN
from rxspark.evaluation.results.verdict import Findings
from rxspark.intake.tables.table import Table
from rxspark.procedure.backend.base import Rows
from rxspark.report import page, words
from rxspark.report.drawings import drawings_of
from rxspark.report.trade_offs import other_policies, spending
from rxspark.runtime.journal import Journal
from rxspark.runtime.threads import one_thread
from rxspark.storage import schemas
from rxspark.storage.provenance import Provenance
from rxspark.storage.runs import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import SparkSession


def evaluate(visits: Rows, config: ConfigLike) -> Evaluation:
    """Ask whether the configured policy would have done better than the treatments that were given.

    The patients are split several times. Each time, the procedure of `fit` learns from the training patients and
    prescribes for the others, beside the paper's baselines. The gain counts only if the study passes its checks.

    A Spark DataFrame is evaluated on the executors, and only counts, levels, the final tables and the `scores` come to
    the driver. Any other table is evaluated in this process.

    Parameters
    ----------
    visits : DataFrame, Arrow table or path
        One row per visit, as for `fit`.
    config : dict, str, path or Config
        The settings, or the YAML file that holds them. They need no `input` or `output`.

    Returns
    -------
    Evaluation
        A notebook shows it as the report.

    Examples
    --------
    >>> import rxspark
    >>> visits = rxspark.simulated_visits("diabetes", 500)
    >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
    >>> quick = {"columns": columns, "model": {"subsamples": 5}, "evaluation": {"repetitions": 1}}
    >>> rxspark.evaluate(visits, quick).verdict  # one split of 500 visits is too little evidence
    'cannot_be_judged'
    """
    config = as_config(config)
    return evaluate_table(as_table(visits, config), config, Journal())


@dataclass(frozen=True, repr=False)
class Evaluation(Curated):
    """The verdict on a policy, and the evidence for it. `evaluate` and `Model.evaluate` make one.

    Attributes
    ----------
    tables : dict of pandas DataFrames
        The Delta tables of an evaluation by name, less their `run_id`.
    """

    findings: Findings
    tables: dict[str, pd.DataFrame]
    provenance: Provenance
    spark: SparkSession | None
    journal: Journal

    _plumbing = ("findings", "provenance", "spark", "journal", "stored_tables")

    @property
    def verdict(self) -> str:
        """One of better, not_shown_better and cannot_be_judged."""
        return self.findings.verdict

    @cached_property
    def html(self) -> str:
        """The report, which a notebook also shows when it displays this object."""
        return page.render(self.findings, self.tables, self.provenance.config, self.provenance.synthetic)

    @property
    def counts(self) -> dict[str, Any]:
        """The input's `rows`, and how many visits were `evaluated`, were `lost` or were `seen_in_training`."""
        return self.provenance.counts

    @property
    def scores(self) -> pd.DataFrame:
        """The doubly robust `score` of each `visit_id` and `treatment`. It is patient data, and is never stored.

        A treatment's mean score estimates the mean outcome, or net outcome, if all were given it. On Spark,
        it has only the visits of the sample that the models learned from.
        """
        wide = self.findings.scores.rename_axis(index="visit_id", columns="treatment").sort_index()
        return wide.melt(value_name="score", ignore_index=False).sort_index(kind="stable").reset_index()

    @property
    def tree(self) -> dict[str, Any] | None:
        """The report's simple rule as the settings of `policy.guideline`, or None if no rule was learned."""
        nodes = self.findings.tables["policy_tree"]
        return as_guideline(nodes) if nodes else None

    @property
    def plots(self) -> list[str]:
        """The names of the report's figures, which `plot` takes."""
        return list(self._drawings)

    def plot(self, name: str = "gains") -> Figure:
        """Draw one of the report's figures.

        Parameters
        ----------
        name : str
            One of `plots`: gains, curves, budget, fifths, subgroups, sites, paper, balance, weights, calibration or
            overlap. An evaluation lacks those that it has no numbers for.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which a notebook shows. pyplot does not know of it.

        Examples
        --------
        >>> import rxspark
        >>> visits = rxspark.simulated_visits("diabetes", 500)
        >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
        >>> quick = {"columns": columns, "model": {"subsamples": 5}, "evaluation": {"repetitions": 1}}
        >>> rxspark.evaluate(visits, quick).plot("overlap").savefig("overlap.pdf")
        """
        if name not in (drawings := self._drawings):
            raise ConfigError(f'This evaluation has no figure "{name}". It has {quoted(drawings)}.')
        return drawings[name]()

    @property
    def _drawings(self) -> dict[str, Callable[[], Figure]]:
        return drawings_of(self.findings, self.tables, self.provenance.config)

    def save(self, output: Output, run_id: str | None = None, overwrite: bool = False) -> str:
        """Write the tables and the report to Delta, as a finished run. A local folder needs no Java.

        Parameters
        ----------
        output : str or path
            A folder, a URI or `catalog.schema`.
        run_id : str, optional
            The name to store the run under. If a run of that name has finished, nothing is written.
        overwrite : bool
            Replace such a run instead.

        Returns
        -------
        str
            The run's id.

        Examples
        --------
        >>> import rxspark
        >>> visits = rxspark.simulated_visits("diabetes", 500)
        >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
        >>> quick = {"columns": columns, "model": {"subsamples": 5}, "evaluation": {"repetitions": 1}}
        >>> rxspark.evaluate(visits, quick).save("out", run_id="first look")
        'first look'
        """
        with opened(self.spark, output, self.provenance.config) as store:
            run = Run(store, "evaluate", self.journal, run_id, overwrite)
            if not run.is_done():
                run.commit(self.stored_tables(), self.findings.model_id, self.provenance)
        return run.id

    def write_report(self, path: Output) -> None:
        """Write the report as one HTML file that needs nothing else.

        Parameters
        ----------
        path : str or path
            A local file. Its folder is made if need be.

        Returns
        -------
        None

        Examples
        --------
        >>> import rxspark
        >>> visits = rxspark.simulated_visits("diabetes", 500)
        >>> columns = dict(visit_id="visit_id", patient_id="patient_id", current_outcome="hba1c", features="age")
        >>> quick = {"columns": columns, "model": {"subsamples": 5}, "evaluation": {"repetitions": 1}}
        >>> rxspark.evaluate(visits, quick).write_report("report.html")
        """
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(self.html, encoding="utf-8")

    def stored_tables(self) -> dict[str, Any]:
        stored: dict[str, Any] = {
            name: table.astype(object).where(table.notna(), None).to_dict("records")
            for name, table in self.tables.items()
        }
        report = {
            "policy": self.findings.policy,
            "verdict": self.verdict,
            "notes": self.findings.attrition.notes + self.findings.notes,
            "html": self.html,
        }
        return stored | {"reports": [report]}

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles out of the notebook.
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="width: 100%; height: 900px; border: 0"></iframe>'
        )

    def __repr__(self) -> str:
        said = words.Words(self.findings, self.provenance.config)
        verdict = f"{words.HEADLINES[self.verdict]}. {said.verdict}"
        more = said.best_overall, said.personalising, spending(said), *other_policies(said), *said.remarks
        return "\n".join(filter(None, [verdict, *more]))


def evaluate_table(table: Table, config: Config, journal: Journal) -> Evaluation:
    choose = partial(select, backend_for(table.frame, config), table, config, journal)
    return evaluate_chosen(choose, table, config, journal)


def evaluate_chosen(
    choose: Callable[[], Selection], table: Table, config: Config, journal: Journal, model_id: str | None = None
) -> Evaluation:
    spark = session_of(table.frame)
    with working(spark, config, journal), one_thread():
        selection = choose()
        findings = replace(evaluate_selection(selection, journal), model_id=model_id)
    tables = {name: _typed(name, rows) for name, rows in findings.tables.items()}
    counts = input_counts(selection.everything) | {"evaluated": findings.visits, "lost": findings.attrition.lost}
    counts |= {"died": findings.attrition.died} | ({"seen_in_training": selection.left_out[SEEN]} if model_id else {})
    provenance = provenance_of(selection.everything, config, counts)
    return Evaluation(findings, tables, provenance, spark, journal)


def _typed(name: str, rows: list[dict]) -> pd.DataFrame:
    kinds = {"string": object, "double": float, "long": "Int64", "int": "Int64"}
    columns = {column: kinds[kind] for column, kind in schemas.columns(name).items() if column != "run_id"}
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)
