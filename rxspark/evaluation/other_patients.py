"""Scoring the patients outside the sample, each by the models of one split.

So a split learns from a bounded number of its training patients, and is tested on all of its test patients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from rxspark.evaluation.aipw.endpoints import Outcomes
from rxspark.evaluation.design.parts import Parts
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.ledger import Ledger, Request
from rxspark.evaluation.nuisance.correction import corrected
from rxspark.evaluation.nuisance.cross_fitting import NuisanceModels, predict_for_each_outcome
from rxspark.evaluation.nuisance.one_step import newton_sums, updated
from rxspark.evaluation.policies.cross_fitting import Split, SplitScores, score_predictor
from rxspark.evaluation.policies.fold_fit import FoldFit
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.evaluation.policies.reference_policies import FittedTree
from rxspark.evaluation.results.verdict import Findings
from rxspark.evaluation.statistic import Sums, added
from rxspark.procedure.backend.base import Backend, Rows, Task, Tasks
from rxspark.procedure.data.features import FEATURES, encode
from rxspark.procedure.model.fitted_model import FittedModel

# Each round settles at least one more step of the conclusions, and they have fewer steps than this.
MAX_ROUNDS = 12


@dataclass(frozen=True)
class FoldModels:
    """All that a `fold`'s visits are scored by. Without a split there is nothing `learned`, and they are not tested."""

    fold: int
    nuisance: list[NuisanceModels]
    learned: tuple[FittedModel, FittedTree] | None = None
    references: Rows = None

    def score(self, study: Study, visits: Sample, sums: Sums | None) -> OutOfFoldScores:
        """Under the configured policy, the two reference policies and the fixed ones.

        Any `sums` are the `newton_sums` of all the fold's parts.
        """
        study, repetitions = study.without_baselines, dict[int, SplitScores]()
        predicted = predict_for_each_outcome(study, self.nuisance, visits)
        if sums:
            columns = self.nuisance[0].leading_design(study, visits)
            propensity = updated(columns, predicted[0].propensity, visits.treatment, visits.known_current(study), sums)
            predicted = [replace(each, propensity=propensity) for each in predicted]
        for place, (models, (own, rows)) in enumerate(zip(self.nuisance, visits.by_outcome(study), strict=False)):
            predicted[place] = corrected(own, models.encoder, rows, predicted[place])
        outcomes = Outcomes.from_folds(study, visits, [predicted])
        if self.learned:
            (model, reference), everyone = self.learned, np.ones(len(visits), bool)
            split = Split(self.fold, visits, outcomes.net, everyone, ~everyone, outcomes.endpoints, reference)
            fold_fit = FoldFit.from_model(study, model, self.references, visits)
            repetitions[self.fold] = score_predictor(study.config.model.predictor, fold_fit, None, split)
        return OutOfFoldScores.from_outcomes(outcomes, repetitions)


def score_other_patients(
    study: Study, backend: Backend, tasks: Tasks, sample: Rows, everyone: Rows, learned: Sequence[Sequence[Task]]
) -> list[Task]:
    """Gives the tasks that hold each part's scores. What was `learned` is, for each fold, the task with its nuisance
    models, and any with its split's fit and scores."""
    parts: Parts = tasks.fetch(Task(partial(_parts, study)), sample)
    models = [Task(partial(_fold_models, fold), needs) for fold, needs in enumerate(learned)]
    tasks.run(models, sample[["visit_id", *FEATURES]])
    keys = ["patient_id", *["home", "unit"] * bool(study.config.columns.site)]
    rows = backend.with_number(everyone, "task", keys, partial(parts.deal, study))
    totals: dict[int, Sums] = {}
    has_other_parts, are_estimated = parts.counts.max() > 1, not study.config.evaluation.propensities
    if has_other_parts and are_estimated:
        summing = [Task(partial(_newton_sums, study, parts, fold), learned[fold][:1]) for fold in parts.folds]
        tasks.run_on_parts(summing, rows)
        totals = reduce(added, tasks.each_answer(summing, lambda sums: sums))
    scoring = [Task(partial(_scored, study, parts, totals.get(fold)), [models[fold]]) for fold in parts.folds]
    tasks.run_on_parts(scoring, rows)
    return scoring


def concluded(
    conclusions: Callable[[Ledger | None], tuple[Findings, dict[str, Request]]],
    tasks: Tasks,
    parts: Sequence[Task],
    is_local: bool,
) -> Findings:
    """Draw the conclusions until the `parts` have answered all that they ask."""
    totals: dict[str, Any] = {}
    for _ in range(MAX_ROUNDS):
        findings, asked = conclusions(Ledger(totals, is_local=is_local) if parts else None)
        if not (asked and (answers := reduce(added, tasks.each_answer(parts, partial(_answers, asked))))):
            return findings
        totals |= answers
    raise RuntimeError("The conclusions keep asking for new sums.")


def _parts(study: Study, rows: pd.DataFrame, _: list[Any]) -> Parts:
    return Parts.from_sample(study, Sample.from_rows(study, rows))


def _fold_models(fold: int, rows: pd.DataFrame, earlier: list[Any]) -> FoldModels:
    nuisance, *split = earlier
    if not (split and all(split)):
        return FoldModels(fold, nuisance.models)
    fold_fit, scores = split
    if (references := fold_fit.references) is not None:
        sources = rows.set_index("visit_id").loc[references["visit_id"]]
        references = references.assign(features=list(encode(fold_fit.model.encoder, sources)[0]))
    return FoldModels(fold, nuisance.models, scores.configured.learned, references)


def _newton_sums(study: Study, parts: Parts, fold: int, rows: pd.DataFrame, earlier: list[Any]) -> dict[int, Sums]:
    models, rows = earlier[0].models, study.eligible_rows(rows)
    if not (models and len(rows)):
        return {}
    visits = parts.visits(study, rows, fold)
    columns, propensity = models[0].leading_design(study, visits), models[0].predict(study, visits).propensity
    return {fold: newton_sums(columns, propensity, visits.treatment, visits.known_current(study))}


def _scored(
    study: Study, parts: Parts, sums: Sums | None, rows: pd.DataFrame, earlier: list[Any]
) -> OutOfFoldScores | None:
    (models,), rows = earlier, study.eligible_rows(rows)
    return models.score(study, parts.visits(study, rows, models.fold), sums) if len(rows) else None


def _answers(asked: Mapping[str, Request], part: OutOfFoldScores | None) -> dict[str, Any]:
    return {digest: part.answer(request) for digest, request in asked.items()} if part else {}
