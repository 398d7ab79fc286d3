"""The yes/no questions that a readable rule may ask, in the features' own units."""

from collections.abc import Iterator
from heapq import nlargest
from math import floor, log10

import numpy as np

from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.evaluation.design.sample import Sample
from rxspark.evaluation.design.study import Study
from rxspark.method.arrays import Flags, Floats
from rxspark.method.encoding import Encoder, Number
from rxspark.procedure.backend.batches import matrix, stacked

CUTS = np.arange(1, 12) / 12
# The search takes time in proportion to the square of their number.
MAX_QUESTIONS = 160

Questions = dict[str, Flags]


def best_questions(study: Study, sample: Sample, encoder: Encoder, rewards: Floats, training: Flags) -> Questions:
    """Those on the columns along which the actions' `rewards` differ most, among the `training` visits."""
    centred = rewards - rewards.mean(axis=1, keepdims=True)
    centred -= centred.mean(axis=0)

    def promise(questions: Questions) -> float:
        answers = np.array(list(questions.values()))[:, training]
        share = answers.mean(axis=1)
        return float((((answers @ centred) ** 2).sum(axis=1) / np.maximum(share * (1 - share), 1e-9)).max())

    chosen: Questions = {}
    for questions in nlargest(MAX_QUESTIONS, filter(None, _by_column(study, sample, encoder)), key=promise):
        if len(chosen) + len(questions) <= MAX_QUESTIONS:
            chosen |= questions
    return chosen


def _by_column(study: Study, sample: Sample, encoder: Encoder) -> Iterator[Questions]:
    """A level that few patients have is never named."""
    for number, values in zip(encoder.numbers, matrix(sample.rows["numbers"]).T, strict=True):
        yield _number_questions(number, values)
    levels = {
        f"Is the current treatment {name}?": sample.known_current(study) == m for m, name in enumerate(study.treatments)
    }
    for category, labels in zip(encoder.categories, stacked(sample.rows["labels"]).T, strict=True):
        if not category.holds_treatments:
            names = (category.levels[place] for place in category.indicators if place < len(category.levels))
            texts = (f"Is {category.column} {name}?" for name in names)
            levels |= dict(zip(texts, category.indicate(labels)[0].T == 1, strict=False))
    for text, answers in levels.items():
        if len(np.unique(sample.patient[answers])) >= MIN_COUNT:
            yield {text: answers}


def _number_questions(number: Number, values: Floats) -> Questions:
    """A gap goes the way of the median, as it does for the predictors, and the question says so."""
    known = values[~np.isnan(values)]
    if len(levels := np.unique(known)) < 2:
        return {}
    if set(levels) == {0, 1}:
        cuts = {"true": 0.5}
    else:
        low, high = np.quantile(known, [CUTS[0], CUTS[-1]], method="lower")
        digits = 1 - floor(log10(high - low or levels[-1] - levels[0]))
        points = levels[:-1] if len(levels) <= len(CUTS) else np.quantile(known, CUTS, method="lower").round(digits)
        cuts = {f"over {cut:.10g}": cut for cut in points + 0.0}
    filled, has_gaps = np.where(np.isnan(values), number.fill, values), len(known) < len(values)
    return {
        f"Is {number.column} {words}{', or not known' * bool(has_gaps and number.fill > cut)}?": filled > cut
        for words, cut in cuts.items()
    }
