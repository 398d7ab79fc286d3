"""An evaluation as stages of tasks. Each task works in memory, and only sums and the final tables leave them.

1. Each fold's nuisance models, and each split's fit of the configured predictor. With the baselines, also its
   RLAD+K-NN and the paper's ten predictors. Where gains are tested, the fit to all visits.
2. For each split and predictor, the scores of its policies, after the fit of a baseline. The same with whole sites
   held out.
3. Where those tasks could hold only a sample, two passes over the other patients, a part at a time: one for the
   sums that update the propensities, and one for the scores.
4. The checks and the tables, from the sums over all of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rxspark.evaluation.aipw.endpoints import Outcomes
from rxspark.evaluation.aipw.scores import AipwScores, score
from rxspark.evaluation.design.sample import Sample, is_test, next_in_round
from rxspark.evaluation.design.study import IMPUTER, Study
from rxspark.evaluation.ledger import Ledger, Request
from rxspark.evaluation.nuisance.cross_fitting import CrossFitted, cross_fit
from rxspark.evaluation.nuisance.hazards import with_hazards
from rxspark.evaluation.other_patients import concluded, score_other_patients
from rxspark.evaluation.paper.comparison import PredictorComparison, compare_predictors
from rxspark.evaluation.policies.cross_fitting import Split, SplitScores, score_predictor
from rxspark.evaluation.policies.fold_fit import FoldFit, fit_fold, policy_shift
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.evaluation.population.selection import Selection
from rxspark.evaluation.results.verdict import Findings, conclude
from rxspark.intake.ids.hashing import hash_ids
from rxspark.method.arrays import Flags, Ints
from rxspark.method.folds import FOLDS
from rxspark.procedure.backend.base import Task
from rxspark.procedure.backend.in_memory import InMemory
from rxspark.procedure.predictors.learners import BASELINES
from rxspark.rules.designs import tests_gains
from rxspark.runtime.journal import Journal

# In a task, each cell of these columns would be an array of its own.
UNUSED = ("notes", "watched")


class Shipped(NamedTuple):
    """The `choice` of a fit to all visits for each of them, and whether that `departs` from its comparator."""

    choice: Ints
    departs: Flags


def evaluate_selection(selection: Selection, journal: Journal) -> Findings:
    study, backend = selection.study, selection.everything.backend
    visits = everyone = selection.visits[[name for name in selection.visits.columns if name not in UNUSED]]
    if study.share < 1:
        everyone = study.with_units(backend, visits)
        visits = backend.keep(backend.sample(everyone, study.draw, study.share)[list(visits.columns)])
    if any(own.outcome.survival for own in (study, *study.others.values())):
        with journal.stage("Fitting the hazards"):
            study = backend.whole(visits, partial(with_hazards, study))
    splits, paper_splits = range(study.splits), range(study.splits * study.has_baselines)
    nuisance = [Task(partial(_nuisance, study, fold)) for fold in range(FOLDS)]
    first = dict.fromkeys([study.config.model.predictor, *[IMPUTER] * study.has_baselines])
    fits = {(name, split): Task(partial(_fit, study, split, name)) for name in first for split in splits}
    comparisons = [Task(partial(_comparison, study, split)) for split in paper_splits]
    shipped = [Task(partial(_shipped, study))] * (tests_gains(study.config.policy) and not study.model)
    scores = {
        (name, split): Task(
            partial(_scores, study, split, name),
            [*nuisance, *(fits[own, split] for own in _needed(study, name)), *shipped],
        )
        for split in splits
        for name in study.predictors
    }
    site_splits = range(FOLDS if study.config.columns.site and not study.model else 0)
    at_new_sites = [Task(partial(_at_new_sites, study, split), nuisance + shipped) for split in site_splits]
    tasks, longest_first = backend.tasks(), study.predictors[::-1]  # so that no long task is left to run alone
    with journal.stage("Fitting predictors and propensities"):
        tasks.run([*shipped, *fits.values(), *comparisons, *nuisance], visits)
    with journal.stage("Scoring the policies"):
        tasks.run([*(scores[name, split] for name in longest_first for split in splits), *at_new_sites], visits)
    parts: list[Task] = []
    if study.share < 1:
        own = {split: [fits[key := (study.config.model.predictor, split)], scores[key]] for split in splits}
        learned = [[nuisance[fold], *own.get(fold, [])] for fold in range(FOLDS)]
        with journal.stage("Scoring the other patients"):
            parts = score_other_patients(study, backend, tasks, visits, everyone, learned)
    needed = nuisance, list(scores.values()), comparisons, shipped, at_new_sites

    def conclusions(ledger: Ledger | None) -> tuple[Findings, dict[str, Request]]:
        task = Task(partial(_findings, study, list(map(len, needed)), ledger), list(chain(*needed)))
        return tasks.fetch(task, visits)

    with journal.stage("Drawing conclusions"):
        findings = concluded(conclusions, tasks, parts, isinstance(backend, InMemory))
    attrition = replace(findings.attrition, rows=selection.everything.census.rows, left_out=selection.left_out)
    return replace(findings, notes=selection.notes + findings.notes, attrition=attrition)


def training_visits(study: Study, split: int, rows: pd.DataFrame, sample: Sample) -> pd.DataFrame:
    """As for `fit`, those of rare treatments are among them, and those without an outcome."""
    patient, seed = hash_ids(rows["patient_id"]), study.config.seed
    is_tested = np.isin(patient, sample.patient[sample.is_test(split, seed)])
    return rows[~np.where(np.isin(patient, sample.patient), is_tested, is_test(patient, split, seed))]


def split_masks(study: Study, split: int, sample: Sample) -> tuple[Flags, Flags]:
    """The visits that are tested, and the next split's, which give cross-fold scores. A single split needs none."""
    seed = study.config.seed
    return sample.is_test(split, seed), sample.is_test(next_in_round(split), seed) & (study.splits > 1)


def _fold_fit(
    study: Study, split: int, name: str, rows: pd.DataFrame, sample: Sample, imputer: FoldFit | None
) -> FoldFit | None:
    test_mask, cross_fold_mask = split_masks(study, split, sample)
    if not test_mask.any() or not sample.has_outcome[~test_mask].any():
        return None
    training, imputers = training_visits(study, split, rows, sample), imputer.imputers if imputer else None
    return fit_fold(study, name, training, sample[test_mask | cross_fold_mask], imputers, len(training) / len(rows))


def _shipped(study: Study, rows: pd.DataFrame, _: list[Any]) -> Shipped | None:
    whole = fit_fold(study, study.config.model.predictor, rows, Sample.from_rows(study, rows))
    return Shipped(whole.advice(study.config)(None)[0], whole.departs) if whole else None


def _like_shipped(fold_fit: FoldFit, scored_mask: Flags, earlier: list[Any]) -> FoldFit:
    return fold_fit.as_strict_as(earlier[-1].departs[scored_mask]) if isinstance(earlier[-1], Shipped) else fold_fit


def _at_new_sites(study: Study, split: int, rows: pd.DataFrame, earlier: list[Any]) -> AipwScores | None:
    """Where the sites are too few to be the clusters, the other splits have each of them on both sides."""
    sample = Sample.from_rows(study, rows)
    if sample.sites.are_clusters or not sample.sites.exist:
        return None
    by_site = replace(sample, sites=replace(sample.sites, are_clusters=True))
    if not (fold_fit := _fold_fit(study, split, study.config.model.predictor, rows, by_site, None)):
        return None
    test_mask, cross_fold_mask = split_masks(study, split, by_site)
    outcome = _outcomes(study, sample, earlier).net[test_mask]
    fold_fit = _like_shipped(fold_fit, test_mask | cross_fold_mask, earlier)
    advice = fold_fit[test_mask[test_mask | cross_fold_mask]].advice(study.config)
    return score(policy_shift(study, advice, sample[test_mask], outcome.propensity), outcome)


def _nuisance(study: Study, fold: int, rows: pd.DataFrame, _: list[Any]) -> CrossFitted:
    fitted = cross_fit(study, Sample.from_rows(study, rows), fold)
    return fitted if study.share < 1 else fitted._replace(models=[])


def _outcomes(study: Study, sample: Sample, earlier: list[Any]) -> Outcomes:
    return Outcomes.from_folds(study, sample, [fold.predictions for fold in earlier[:FOLDS]])


def _needed(study: Study, name: str) -> list[str]:
    """The first stage's fits that a predictor's scores rest on: the imputer's, and its own."""
    return list(dict.fromkeys([*[IMPUTER] * study.has_baselines, *[name] * (name not in BASELINES)]))


def _fit(study: Study, split: int, name: str, rows: pd.DataFrame, _: list[Any]) -> FoldFit | None:
    fold_fit = _fold_fit(study, split, name, rows, sample := Sample.from_rows(study, rows), None)
    if not (fold_fit and study.has_baselines and name == IMPUTER):
        return fold_fit
    test_mask, cross_fold_mask = split_masks(study, split, sample)
    is_test, imputed = test_mask[test_mask | cross_fold_mask], np.full((len(fold_fit.visits), study.groups), np.nan)
    imputed[is_test] = fold_fit[is_test].impute(sample[test_mask])
    return replace(fold_fit, imputed=imputed)


def _comparison(study: Study, split: int, rows: pd.DataFrame, _: list[Any]) -> PredictorComparison | None:
    sample = Sample.from_rows(study, rows[rows["trains"]])
    test_mask = sample.is_test(split, study.config.seed)
    if test_mask.all() or not test_mask.any():
        return None
    return compare_predictors(study, sample[~test_mask], sample[test_mask])


def _scores(study: Study, split: int, name: str, rows: pd.DataFrame, earlier: list[Any]) -> SplitScores | None:
    sample, fits = Sample.from_rows(study, rows), dict(zip(_needed(study, name), earlier[FOLDS:], strict=False))
    imputer = fits[IMPUTER] if study.has_baselines else None
    if not (
        all(fits.values()) and (fold_fit := fits.get(name) or _fold_fit(study, split, name, rows, sample, imputer))
    ):
        return None
    outcomes = _outcomes(study, sample, earlier)
    scored = Split(split, sample, outcomes.net, *split_masks(study, split, sample), outcomes.endpoints)
    if name == study.config.model.predictor:
        fold_fit = _like_shipped(fold_fit, scored.scored_mask, earlier)
    return score_predictor(name, fold_fit, imputer, scored)


def _findings(
    study: Study, counts: Sequence[int], ledger: Ledger | None, rows: pd.DataFrame, earlier: list[Any]
) -> tuple[Findings, dict[str, Request]]:
    """With what the ledger lacked. `counts` says how many of the earlier answers are of each kind."""
    sample, each, answers = Sample.from_rows(study, rows), len(study.predictors), iter(earlier)
    folds, scores, comparisons, shipped, at_new_sites = (list(islice(answers, count)) for count in counts)
    parts = {split: scores[split * each : (split + 1) * each] for split in range(study.splits)}
    repetitions = {split: SplitScores.merged(part) for split, part in parts.items() if all(part)}
    further = shipped[0].choice if any(shipped) else None, list(filter(None, at_new_sites))
    oof = OutOfFoldScores.from_outcomes(_outcomes(study, sample, folds), repetitions, *further, ledger)
    return conclude(oof, list(filter(None, comparisons))), ledger.asked if ledger else {}
