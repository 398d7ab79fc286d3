"""The Python API for evaluation."""

import html
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from rxspark.api import Output, as_table, input_counts, provenance_of, working
from rxspark.config import Config, ConfigLike, as_config
from rxspark.evaluation.findings import Findings
from rxspark.evaluation.selection import select
from rxspark.evaluation.stages import evaluate_selection
from rxspark.intake.table import Table
from rxspark.report import page
from rxspark.runtime.journal import Journal
from rxspark.storage import schemas
from rxspark.storage.output import Store
from rxspark.storage.runs import Provenance, Rows, Run


@dataclass(frozen=True, repr=False)
class Evaluation:
    """`tables` are small pandas frames, with the columns of the Delta tables of those names less `run_id`.

    `html` is the report, which a notebook also shows when it displays this object.
    """

    findings: Findings
    tables: dict[str, pd.DataFrame]
    html: str
    provenance: Provenance
    spark: SparkSession
    journal: Journal

    @property
    def verdict(self) -> str:
        """One of better, not_shown_better and cannot_be_judged."""
        return self.findings.verdict

    def save(self, output: Output, run_id: str | None = None, overwrite: bool = False) -> str:
        """Write the tables and the report to Delta as a finished run, and return its id."""
        run = Run(Store(self.spark, output), "evaluate", self.journal, run_id, overwrite)
        if not run.is_done():
            run.commit(self.stored_tables(), None, self.provenance)
        return run.id

    def write_report(self, path: Output) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(self.html, encoding="utf-8")

    def stored_tables(self) -> dict[str, Rows]:
        stored: dict[str, Rows] = {
            name: table.astype(object).where(table.notna(), None).to_dict("records")
            for name, table in self.tables.items()
        }
        report = {
            "policy": self.findings.policy,
            "verdict": self.verdict,
            "notes": self.findings.notes,
            "html": self.html,
        }
        return stored | {"reports": [report]}

    def _repr_html_(self) -> str:
        # A frame keeps the report's styles out of the notebook.
        return (
            f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="width: 100%; height: 900px; border: 0"></iframe>'
        )

    def __repr__(self) -> str:
        return f"{page.HEADLINES[self.verdict]}. {page.sentence(self.findings)}"


def evaluate(visits: DataFrame, config: ConfigLike) -> Evaluation:
    """Judge the configured policy and the paper's baselines on held-out patients.

    Every model is fitted afresh on each split, on the executors. Only aggregates come to the driver.
    """
    config = as_config(config)
    return evaluate_table(as_table(visits, config), config, Journal())


def evaluate_table(table: Table, config: Config, journal: Journal) -> Evaluation:
    with working(table.frame.sparkSession, config, journal):
        selection = select(table, config, journal)
        findings = evaluate_selection(selection, journal)
    tables = {name: _typed(name, rows) for name, rows in findings.tables.items()}
    provenance = provenance_of(
        selection.everything, config, input_counts(selection.everything) | {"evaluated": findings.visits}
    )
    report = page.render(findings, tables, config, provenance.synthetic)
    return Evaluation(findings, tables, report, provenance, table.frame.sparkSession, journal)


def _typed(name: str, rows: list[dict]) -> pd.DataFrame:
    kinds = {"string": object, "double": float, "long": "Int64", "int": "Int64"}
    columns = {column: kinds[kind] for column, kind in schemas.columns(name).items() if column != "run_id"}
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)
