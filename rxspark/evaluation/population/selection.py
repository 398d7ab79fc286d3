"""Which visits an evaluation uses."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rxspark.config import Config
from rxspark.errors import InputError
from rxspark.evaluation.design.privacy import MIN_COUNT
from rxspark.evaluation.design.study import Study
from rxspark.evaluation.population.extra_columns import check_policies, check_propensities, find_extras
from rxspark.intake.cleaning.schema import VISITS
from rxspark.intake.parsing.missingness_reasons import DIED
from rxspark.intake.tables.table import Table
from rxspark.method.labels import treatment_positions
from rxspark.procedure.backend.base import Backend, Rows
from rxspark.procedure.backend.search import ROW_BYTES
from rxspark.procedure.data import follow_up
from rxspark.procedure.data.visits import Visits, read_visits
from rxspark.procedure.fit.training import Training
from rxspark.runtime.journal import Journal

# A site is sampled whole if it would have fewer visits than this in the sample, and the sample has room for so many.
MIN_SAMPLED, MIN_UNITS = 50, 25
# A sample that is only learned from need not fill a task. It takes this share of the default limits.
LEARNING_SAMPLE = 0.75
# The intervals were too narrow with a sample of 3,000 among 90,000 visits. A sample below both of these gets a note.
SMALL_SAMPLE, SMALL_SHARE = 10_000, 0.2


@dataclass(frozen=True)
class Selection:
    """`visits` are those with a treatment, or those of a sample of the patients. There are about `count` of them.

    `left_out` counts the rows of `everything` that are not judged, by a phrase that says why. It lacks those that the
    sample missed.
    """

    study: Study
    visits: Rows
    count: int
    everything: Visits
    left_out: dict[str, int]
    notes: list[str]


def select(backend: Backend, table: Table, config: Config, journal: Journal) -> Selection:
    """For judging the procedure that the settings describe."""
    extras = find_extras(table, config)
    everything = read_visits(backend, table, config, journal, extras=extras.names)
    training = Training.from_visits(everything, config, journal)
    leaks = [*training.leaks, *(leak for name in config.weights for leak in training.others[name].leaks)]
    study = Study(config, everything.features, everything.outcome, list(training.grouping.sizes), extras, leaks)
    study, width = replace(study, is_confounded=training.is_confounded), study.features.width(training.encoder)
    selection = narrowed(study, treated(everything), everything, width, list(training.grouping.too_small), {})
    notes = selection.notes + training.cautions(config)
    if sparse := study.features.sparse:
        notes.append(
            f"{len(sparse):,} sparse features were screened within each split. The fit to all visits keeps "
            f"{len(sparse.keys() & training.encoder.kinds.keys()):,} of them."
        )
    return replace(selection, notes=notes)


def treated(everything: Visits) -> Rows:
    """The usable visits that have a treatment, with an outcome or without."""
    backend = everything.backend
    if not everything.census.without_outcome:
        return everything.training
    return backend.keep(backend.map(everything.usable, lambda batch: batch[batch["treatment"].notna()], VISITS))


def narrowed(
    study: Study, visits: Rows, everything: Visits, width: int, too_small: list[str], earlier: dict[str, int]
) -> Selection:
    """Find out whose outcomes were due, and take a sample if need be.

    The features have `width` dimensions. Some visits were left out `earlier`.
    """
    backend, config, notes = everything.backend, study.config, [leak.warning for leak in study.leaks[1:]]
    counts = follow_up.as_frame(backend.total(visits[follow_up.COLUMNS], follow_up.tally, Counter()))
    with_model = counts[treatment_positions(counts["treatment"], study.treatments) >= 0]
    study = replace(study, horizon=follow_up.find_horizon(with_model), undeclared=everything.undeclared)
    study = study.with_others(everything.others)
    recent = follow_up.is_recent(with_model["day"].to_numpy(), with_model["reason"], study.horizon)
    left_out = {
        "were rejected": everything.census.rejected.total(),
        "have no treatment": everything.census.usable - sum(earlier.values()) - int(counts["visits"].sum()),
        **earlier,
        "had a treatment with too few outcomes for a model": int(counts["visits"].sum() - with_model["visits"].sum()),
        "are too recent for an outcome": int(with_model["visits"][recent].sum()),
    }
    if not with_model["has_outcome"][~recent].any():
        raise InputError(f"No visit in {everything.label} has both an outcome and one of the model's treatments.")
    notes += _without_a_model(study, counts[~counts.index.isin(with_model.index)])
    notes += check_policies(backend, visits, study)
    if config.evaluation.propensities:
        check_propensities(backend, visits, study, too_small)
        notes.append("The propensities are the known ones from evaluation.propensities, and were not estimated.")

    total, (max_visits, setting) = int(with_model["visits"][~recent].sum()), _max_visits(config, width)
    count = int(counts["visits"].sum())
    if total <= max_visits:
        return Selection(study, visits, count, everything, left_out, notes)
    every_visit, limit = config.evaluation.scores_every_visit, setting
    if every_visit and not config.evaluation.has_limits:
        max_visits, limit = round(LEARNING_SAMPLE * max_visits), f"{LEARNING_SAMPLE:.0%} of {setting}"
    share = max_visits / total

    def count_outcomes(batch: pd.DataFrame) -> int:
        return int(study.eligible_rows(batch)["trains"].sum())

    if config.columns.site:
        small = min(MIN_SAMPLED / share, max_visits / MIN_UNITS)
        sizes = {name: size for name, size in backend.count_by(visits, "site").items() if pd.notna(name)}
        study = replace(study, large_sites=sorted(name for name, size in sizes.items() if size > small))
        share = _with_room(study, share, count, {name: size for name, size in sizes.items() if size <= small})
    sample = backend.sample(study.with_units(backend, visits), study.draw, share)
    if not backend.total(sample[follow_up.COLUMNS], count_outcomes, 0):
        raise InputError(f"The sample holds no patient. Raise {setting}, and check columns.patient_id.")
    size = f"a random {share:.2%} of the patients, about {max_visits:,} of {total:,} visits ({limit})."
    if every_visit:
        learners = "The models of propensities and outcomes" if study.model else "The models of each split"
        said = f"Every visit was scored. {learners} learned from {size}"
        if max_visits < SMALL_SAMPLE and share < SMALL_SHARE:
            said += (
                " With so small a sample the intervals can be too narrow, since they leave out these models' errors."
                " Raise that limit and set evaluation.every_visit: true, or set it to false to score the sample alone."
            )
        study = replace(study, share=share)
    else:
        said = f"The evaluation used {size} To score the others too, set evaluation.every_visit: true."
        visits, count = backend.keep(sample[list(visits.columns)]), round(count * share)
    notes.append(said + " `fit` learns from all of them." * (not study.model))
    return Selection(study, visits, count, everything, left_out, notes)


def _with_room(study: Study, share: float, visits: int, whole_sites: dict[str, int]) -> float:
    """The draw may take in more whole sites than their share. Then the share shrinks until the sample has its size."""
    draws, sizes = study.draw.uniform(pd.DataFrame({"unit": list(whole_sites)})), np.array(list(whole_sites.values()))
    shares = np.linspace(share, share / 100, 100)
    taken = np.array([sizes @ (draws < own) + own * (visits - sizes.sum()) for own in shares])
    return float(shares[(taken <= 1.01 * share * visits).argmax()])


def _max_visits(config: Config, width: int) -> tuple[int, str]:
    """How many visits the sample may have, and the setting that says so. Every task holds them all, several times over.

    Its regressions also hold square matrices of the features, which take up to half of the allowance.
    """
    allowed = config.evaluation.max_megabytes * 2**20
    by_size = int(max(allowed - 8 * width**2, allowed / 2) / (8 * width + ROW_BYTES))
    return min((config.evaluation.max_visits, "evaluation.max_visits"), (by_size, "evaluation.max_megabytes"))


def _without_a_model(study: Study, counts: pd.DataFrame) -> Iterator[str]:
    """A treatment may lack a model because its patients died or left, and that must not go unseen."""
    due = counts[
        ~counts["has_outcome"] & ~follow_up.is_recent(counts["day"].to_numpy(), counts["reason"], study.horizon)
    ]
    for treatment, rows in due.groupby("treatment"):
        died = int(rows["visits"][rows["reason"] == DIED].sum())
        if (total := int(rows["visits"].sum())) >= max(study.config.model.min_group_visits, 2 * MIN_COUNT):
            yield (
                f'"{treatment}" has too few outcomes to be judged, since about {round(total, -1):,} of its visits have '
                f"none.{' Most of those patients died.' * (2 * died > total)}"
            )
