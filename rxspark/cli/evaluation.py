"""The command evaluate."""

from argparse import Namespace
from pathlib import Path

from rxspark.api.evaluation import Evaluation, evaluate_table
from rxspark.cli import pipeline, summary
from rxspark.cli.console import ConsoleJournal
from rxspark.config import Config
from rxspark.config.locations import local_path
from rxspark.errors import StorageError
from rxspark.report.page import number
from rxspark.runtime.translation import explained
from rxspark.storage.inputs import read_table
from rxspark.storage.runs import Run


def evaluate(arguments: Namespace, journal: ConsoleJournal) -> None:
    with pipeline.started(arguments, journal) as (spark, config):
        if attempt := pipeline.begin("evaluate", spark, config, arguments, journal):
            evaluate_and_report(attempt, config, journal, arguments.report)


def evaluate_and_report(attempt: Run, config: Config, journal: ConsoleJournal, report: str | None = None) -> None:
    path = Path(report or (local_path(attempt.store.output) or Path()) / "report.html").absolute()
    evaluation = evaluate_table(read_table(attempt.store.spark, config.required("input"), config.csv), config, journal)
    with pipeline.finishing(attempt, evaluation.stored_tables(), None, evaluation.provenance, journal):
        _show(evaluation)
    with explained(StorageError, f"Cannot write {path}", "The report is in the table `reports`. See --report."):
        evaluation.write_report(path)
    summary.say(f"Report  {path}")


def _show(evaluation: Evaluation) -> None:
    estimates = evaluation.tables["evaluation"]
    paper = estimates[estimates["estimator"] == "imputed"].set_index("policy")["gain"]
    rows = summary.table("Gain over current practice", "Doubly robust", "95% interval", "Paper's estimate")
    for row in estimates[estimates["estimator"] == "doubly_robust"].itertuples():
        if row.policy != "standard_of_care":
            interval = (
                row.note.partition(":")[0]
                if isinstance(row.note, str)
                else f"{number(row.gain_low)} to {number(row.gain_high)}"
            )
            rows.add_row(row.policy, number(row.gain), interval, number(paper.get(row.policy)))
    summary.say("", rows, "", *evaluation.findings.notes)
    summary.say(repr(evaluation), "This assumes no unmeasured confounding.")
    if evaluation.provenance.synthetic:
        summary.say("The data is simulated.")
