"""Evaluation on Spark: four stages of tasks, of which only the last one's tables reach the driver.

1. For each repetition, what all groups share. Beside that, its ten predictors, and each fold's nuisance models.
2. For each repetition and treatment, every predictor's tuning, fit and refits.
3. For each repetition, every policy's scores on its test visits.
4. The tables.

Results pass from stage to stage as pickles in a binary column. None is ever stored.
"""

import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.engine.caching import materialise
from rxspark.engine.cluster import by_task, each_of
from rxspark.evaluation.comparison import compare_predictors
from rxspark.evaluation.findings import Findings, conclude
from rxspark.evaluation.nuisance import assemble, fit_nuisance
from rxspark.evaluation.repetition import score_repetition
from rxspark.evaluation.sample import Sample
from rxspark.evaluation.selection import Selection, as_sample
from rxspark.evaluation.split import Study, fit_common, fit_group, forecasters
from rxspark.method.tuning import FOLDS
from rxspark.runtime.journal import Journal

COMMON, COMPARISON, NUISANCE, GROUP, REPETITION, FINDINGS = range(6)

# Earlier results, by kind and then by number.
Results = dict[int, dict[int, Any]]


def evaluate_selection(selection: Selection, journal: Journal) -> Findings:
    study, visits = selection.study, selection.visits
    repetitions, groups = study.config.evaluation.repetitions, len(study.treatments)
    kind, number = F.col("kind"), F.col("number")

    def stage(name: str, copies: DataFrame, tasks: int, earlier: DataFrame | None, work: Callable) -> DataFrame:
        with journal.stage(name):
            results = materialise(_run(study, copies, tasks, earlier, work))
            results.count()
        return results

    def everyone(tasks: int) -> DataFrame:
        return visits.withColumn("task", each_of(tasks))

    tasks = 2 * repetitions + FOLDS
    first = stage("Fitting predictors and propensities", everyone(tasks), tasks, None, _first)

    own_group = visits.withColumn("task", each_of(repetitions)).withColumn(
        "task", F.col("task") * groups + F.col("group")
    )
    common = (
        first.where(kind == COMMON)
        .withColumn("task", each_of(groups))
        .withColumn("task", number * groups + F.col("task"))
    )
    second = stage("Fitting each policy's groups", own_group, repetitions * groups, common, _second)

    nuisance = first.where(kind == NUISANCE)
    needed = (
        first.where(kind == COMMON).withColumn("task", number)
        .unionByName(second.withColumn("task", F.floor(number / groups).cast("int")))
        .unionByName(nuisance.withColumn("task", each_of(repetitions)))
    )  # fmt: skip
    third = stage("Scoring the policies", everyone(repetitions), repetitions, needed, _third)

    needed = first.where(kind != COMMON).unionByName(third).withColumn("task", F.lit(0))
    with journal.stage("Drawing conclusions"):
        findings = pickle.loads(_run(study, everyone(1), 1, needed, _last).collect()[0].result)
    return replace(findings, notes=selection.notes + findings.notes)


def _run(study: Study, visits: DataFrame, tasks: int, earlier: DataFrame | None, work: Callable) -> DataFrame:
    """Call `work(study, task, sample, results)` for each task, on its visits and its earlier results."""

    def run(rows: pd.DataFrame, given: pd.DataFrame | None = None) -> pd.DataFrame:
        done, results = [], Results()
        for row in () if given is None else given.sort_values("number").itertuples():
            results.setdefault(row.kind, {})[row.number] = pickle.loads(row.result)
        if len(rows):
            kind, number, result = work(study, int(rows["task"].iloc[0]), as_sample(study, rows), results)
            done = [] if result is None else [(kind, number, pickle.dumps(result))]
        return pd.DataFrame(done, columns=["kind", "number", "result"])

    grouped, schema = by_task(visits, tasks, "task"), "kind int, number int, result binary"
    if earlier is None:
        return grouped.applyInPandas(lambda rows: run(rows), schema)
    return grouped.cogroup(by_task(earlier, tasks, "task")).applyInPandas(run, schema)


def _first(study: Study, task: int, sample: Sample, _: Results) -> tuple[int, int, Any]:
    kind, repetition = divmod(task, study.config.evaluation.repetitions)
    if kind >= NUISANCE:
        fold = task - NUISANCE * study.config.evaluation.repetitions
        return NUISANCE, fold, fit_nuisance(study, sample, fold)
    test = study.is_test(sample, repetition)
    if test.all() or not test.any():
        return kind, repetition, None
    work = partial(compare_predictors, test=sample[test]) if kind == COMPARISON else fit_common
    return kind, repetition, work(study, sample[~test])


def _second(study: Study, task: int, sample: Sample, results: Results) -> tuple[int, int, Any]:
    repetition = task // len(study.treatments)
    common = results.get(COMMON, {}).get(repetition)
    return GROUP, task, common and fit_group(study, common, sample[~study.is_test(sample, repetition)])


def _third(study: Study, repetition: int, sample: Sample, results: Results) -> tuple[int, int, Any]:
    if GROUP not in results:
        return REPETITION, repetition, None
    test, nuisance = study.is_test(sample, repetition), assemble(study, sample, list(results[NUISANCE].values()))
    groups = {task % len(study.treatments): fits for task, fits in results[GROUP].items()}
    fitted = forecasters(study, results[COMMON][repetition], groups, sample[~test])
    return REPETITION, repetition, score_repetition(study, fitted, sample[test], nuisance[test])


def _last(study: Study, task: int, sample: Sample, results: Results) -> tuple[int, int, Any]:
    nuisance, comparisons = assemble(study, sample, list(results[NUISANCE].values())), results.get(COMPARISON, {})
    return FINDINGS, task, conclude(study, sample, nuisance, results.get(REPETITION, {}), list(comparisons.values()))
