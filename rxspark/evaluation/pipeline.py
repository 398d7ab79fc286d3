"""An evaluation as three stages of tasks. Each task works in memory, and only the last one's tables leave them.

1. Each fold's nuisance models. With the baselines, also each split's RLAD+K-NN and the paper's ten predictors.
2. For each split and predictor, its fit and the scores of its policies.
3. The checks and the tables.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from rxspark.evaluation.aipw.endpoints import Endpoints
from rxspark.evaluation.design.sample import Sample, is_cross_fold, is_test
from rxspark.evaluation.design.study import IMPUTER, Study
from rxspark.evaluation.nuisance.cross_fitting import Nuisance, assemble, fit_nuisance
from rxspark.evaluation.paper.comparison import PredictorComparison, compare_predictors
from rxspark.evaluation.policies.cross_fitting import Split, SplitScores, score_predictor
from rxspark.evaluation.policies.fold_fit import FoldFit, fit_fold
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.evaluation.population.selection import Selection
from rxspark.evaluation.results.verdict import Findings, conclude
from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.arrays import Flags
from rxspark.method.folds import FOLDS
from rxspark.procedure.backend.base import Task
from rxspark.runtime.journal import Journal

# In a task, each cell of these columns would be an array of its own.
UNUSED = ("notes", "watched")


def evaluate_selection(selection: Selection, journal: Journal) -> Findings:
    study = selection.study
    splits, paper_splits = range(study.splits), range(study.splits * study.has_baselines)
    nuisance = [Task(partial(_nuisance, study, fold)) for fold in range(FOLDS)]
    imputers = [Task(partial(_imputer, study, split)) for split in paper_splits]
    comparisons = [Task(partial(_comparison, study, split)) for split in paper_splits]
    scores = [
        Task(partial(_scores, study, split, name), [*nuisance, *imputers[split : split + 1]])
        for split in splits
        for name in study.predictors
    ]
    each, longest_first = len(study.predictors), study.predictors[::-1]  # so that no long task is left to run alone
    stages = {
        "Fitting predictors and propensities": [*imputers, *comparisons, *nuisance],
        "Scoring the policies": [
            task for name in longest_first for task in scores[study.predictors.index(name) :: each]
        ],
        "Drawing conclusions": [Task(partial(_findings, study), [*nuisance, *scores, *comparisons])],
    }
    visits = selection.visits[[name for name in selection.visits.columns if name not in UNUSED]]
    findings = selection.everything.backend.run_tasks(visits, stages, journal)
    attrition = replace(findings.attrition, rows=selection.everything.census.rows, left_out=selection.left_out)
    return replace(findings, notes=selection.notes + findings.notes, attrition=attrition)


def training_visits(study: Study, split: int, rows: pd.DataFrame) -> pd.DataFrame:
    """As for `fit`, those of rare treatments are among them."""
    return rows[rows["trains"] & ~is_test(hash_ids(rows["patient_id"]), split, study.config.seed)]


def split_masks(study: Study, split: int, sample: Sample) -> tuple[Flags, Flags]:
    """The visits that are tested, and those that give cross-fold scores, of which a single split needs none."""
    seed = study.config.seed
    return is_test(sample.patient, split, seed), is_cross_fold(sample.patient, split, seed) & (study.splits > 1)


def _fold_fit(
    study: Study, split: int, name: str, rows: pd.DataFrame, sample: Sample, imputer: FoldFit | None
) -> FoldFit | None:
    test_mask, cross_fold_mask = split_masks(study, split, sample)
    if not test_mask.any() or not sample.has_outcome[~test_mask].any():
        return None
    training = training_visits(study, split, rows)
    return fit_fold(study, name, training, sample[test_mask | cross_fold_mask], imputer.imputers if imputer else None)


def _nuisance(study: Study, fold: int, rows: pd.DataFrame, _: list[Any]) -> Nuisance:
    return fit_nuisance(study, Sample.from_rows(study, rows), fold)


def _imputer(study: Study, split: int, rows: pd.DataFrame, _: list[Any]) -> FoldFit | None:
    return _fold_fit(study, split, IMPUTER, rows, Sample.from_rows(study, rows), None)


def _comparison(study: Study, split: int, rows: pd.DataFrame, _: list[Any]) -> PredictorComparison | None:
    sample = Sample.from_rows(study, rows[rows["trains"]])
    test_mask = is_test(sample.patient, split, study.config.seed)
    if test_mask.all() or not test_mask.any():
        return None
    return compare_predictors(study, sample[~test_mask], sample[test_mask])


def _scores(study: Study, split: int, name: str, rows: pd.DataFrame, earlier: list[Any]) -> SplitScores | None:
    sample, imputer = Sample.from_rows(study, rows), earlier[FOLDS] if study.has_baselines else None
    if study.has_baselines and not imputer:
        return None
    fold_fit = imputer if imputer and name == IMPUTER else _fold_fit(study, split, name, rows, sample, imputer)
    if not fold_fit:
        return None
    outcome = Endpoints(sample, assemble(study, sample, earlier[:FOLDS])).outcome(study.outcome.link)
    return score_predictor(name, fold_fit, imputer, Split(split, sample, outcome, *split_masks(study, split, sample)))


def _findings(study: Study, rows: pd.DataFrame, earlier: list[Any]) -> Findings:
    sample, each = Sample.from_rows(study, rows), len(study.predictors)
    folds, rest = earlier[:FOLDS], earlier[FOLDS:]
    parts = {split: rest[split * each : (split + 1) * each] for split in range(study.splits)}
    repetitions = {split: SplitScores.merged(part) for split, part in parts.items() if all(part)}
    oof = OutOfFoldScores(study, sample, assemble(study, sample, folds), repetitions)
    return conclude(oof, list(filter(None, rest[study.splits * each :])))
