"""An evaluation as three stages of tasks. Each task works in memory, and only the last one's tables leave them.

1. For each split, RLAD+K-NN and the paper's ten predictors. Beside those, each fold's nuisance models.
2. For each split and predictor, its fit and the scores of its policies.
3. The tables.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from rxspark.evaluation.comparison import Comparison, compare_predictors
from rxspark.evaluation.findings import Findings, conclude
from rxspark.evaluation.nuisance import Nuisance, assemble, fit_nuisance
from rxspark.evaluation.repetition import Repetition, score_predictor
from rxspark.evaluation.sample import Sample, is_test
from rxspark.evaluation.selection import Selection
from rxspark.evaluation.split import Trial, try_predictor
from rxspark.evaluation.study import IMPUTER, Study
from rxspark.intake.hashing import hash_ids
from rxspark.method.arrays import Flags
from rxspark.method.tuning import FOLDS
from rxspark.procedure.driver import Task
from rxspark.runtime.journal import Journal


def evaluate_selection(selection: Selection, journal: Journal) -> Findings:
    study = selection.study
    splits = range(study.config.evaluation.repetitions)
    nuisance = [Task(partial(_nuisance, study, fold)) for fold in range(FOLDS)]
    imputers = [Task(partial(_imputer, study, split)) for split in splits]
    comparisons = [Task(partial(_comparison, study, split)) for split in splits]
    scores = [
        Task(partial(_scores, study, split, name), [*nuisance, imputers[split]])
        for split in splits
        for name in study.predictors
    ]
    stages = {
        "Fitting predictors and propensities": [*imputers, *comparisons, *nuisance],
        "Scoring the policies": scores,
        "Drawing conclusions": [Task(partial(_findings, study), [*nuisance, *comparisons, *scores])],
    }
    findings = selection.everything.driver.run_tasks(selection.visits, stages, journal)
    if selection.leaks:
        findings = findings.withheld(selection.leaks[0].fact)
    return replace(findings, notes=selection.notes + findings.notes)


def split_visits(study: Study, split: int, rows: pd.DataFrame) -> tuple[pd.DataFrame, Sample, Flags]:
    """The training visits, those of rare treatments among them; the sample; and which of its visits are tested."""
    sample, seed = Sample.of(study, rows), study.config.seed
    return rows[~is_test(hash_ids(rows["patient_id"]), split, seed)], sample, is_test(sample.patient, split, seed)


def _nuisance(study: Study, fold: int, rows: pd.DataFrame, _: list[Any]) -> Nuisance:
    return fit_nuisance(study, Sample.of(study, rows), fold)


def _imputer(study: Study, split: int, rows: pd.DataFrame, _: list[Any]) -> Trial | None:
    training, sample, tested = split_visits(study, split, rows)
    return try_predictor(study, IMPUTER, training, sample[tested])


def _comparison(study: Study, split: int, rows: pd.DataFrame, _: list[Any]) -> Comparison | None:
    sample, tested = split_visits(study, split, rows)[1:]
    return None if tested.all() or not tested.any() else compare_predictors(study, sample[~tested], sample[tested])


def _scores(study: Study, split: int, name: str, rows: pd.DataFrame, earlier: list[Any]) -> Repetition | None:
    *folds, imputer = earlier
    training, sample, tested = split_visits(study, split, rows)
    trial = imputer
    if imputer and name != IMPUTER:
        trial = try_predictor(study, name, training, sample[tested], imputer.imputers)
    return trial and score_predictor(name, trial, imputer, sample[tested], assemble(study, sample, folds)[tested])


def _findings(study: Study, rows: pd.DataFrame, earlier: list[Any]) -> Findings:
    sample, splits, each = Sample.of(study, rows), study.config.evaluation.repetitions, len(study.predictors)
    folds, comparisons, scores = earlier[:FOLDS], earlier[FOLDS : FOLDS + splits], earlier[FOLDS + splits :]
    parts = {split: scores[split * each : (split + 1) * each] for split in range(splits)}
    repetitions = {split: Repetition.merged(own) for split, own in parts.items() if all(own)}
    return conclude(study, sample, assemble(study, sample, folds), repetitions, list(filter(None, comparisons)))
