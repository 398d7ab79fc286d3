"""Which visits an evaluation uses, and how a task turns its rows into arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.caching import materialise
from rxspark.engine.cluster import matrix, pick, uniform
from rxspark.errors import ConfigError, InputError, did_you_mean, plural
from rxspark.evaluation.privacy import count_text
from rxspark.evaluation.sample import Sample
from rxspark.evaluation.split import PAPER_PREDICTORS, Study
from rxspark.intake import cells
from rxspark.intake.columns import expand, find, find_roles
from rxspark.intake.table import Table
from rxspark.method.labels import label_key, positions
from rxspark.procedure.features import learn_encoder
from rxspark.procedure.groups import plan_groups
from rxspark.procedure.visits import Visits, read_visits
from rxspark.rules.classes import prohibitions
from rxspark.runtime.journal import Journal

USUAL_SUBGROUPS = ("sex", "gender", "age", "race", "ethnicity")


@dataclass(frozen=True)
class Selection:
    """`visits` are the training visits of the treatments that have a model, or a sample of their patients."""

    study: Study
    visits: DataFrame
    everything: Visits
    notes: list[str]


def select(table: Table, config: Config, journal: Journal) -> Selection:
    subgroups, known = _subgroups(table, config), config.evaluation.propensities
    extras = [
        F.array(*(cells.text_of(table, name) for name in subgroups)).cast("array<string>").alias("subgroups"),
        F.array(*(_propensity(table, value) for value in known.values())).cast("array<double>").alias("propensities"),
    ]
    with journal.stage("Reading visits"):
        everything = read_visits(table, config, journal, extras=extras)
        grouping = plan_groups(everything, config, journal)
        learn_encoder(everything, config.model.min_level_visits, journal)  # refuses what `fit` would refuse
    predictors = [*PAPER_PREDICTORS, *(["pooled"] if config.model.predictor == "pooled" else [])]
    study = Study(config, everything.kinds, list(grouping.sizes), predictors, subgroups)

    notes, total, most = [], sum(grouping.sizes.values()), config.evaluation.max_visits
    visits = grouping.label(everything.training)
    if known:
        _check_propensities(visits, study, list(grouping.too_small))
        notes.append("The propensities are the known ones from evaluation.propensities, and were not estimated.")
    if total > most:
        visits = visits.where(uniform("evaluation", config.seed, "patient_id") < most / total)
        notes.append(
            f"Every policy and baseline was fitted and tested on a random {most / total:.2%} of the patients, about "
            f"{most:,} of {total:,} visits (evaluation.max_visits). `fit` learns from all of them."
        )
    for count, why in (
        (everything.census.rejected.total(), "were rejected"),
        (
            everything.census.without_outcome,
            "have no future outcome; if that depends on how they fared, all estimates are biased",
        ),
        (everything.census.without_treatment, "have no treatment"),
        (sum(grouping.too_small.values()), "had a treatment with too few visits for a model"),
    ):
        if count:
            notes.append(f"Left out: {count_text(count)} visits that {why}.")
    visits = visits.select(
        *("group", "current_treatment", "current_outcome", "future_outcome", "numbers", "labels"),
        *("rules", "subgroups", "propensities"),
        F.xxhash64("visit_id").alias("tie"),
        F.xxhash64("patient_id").alias("patient"),
        uniform("draw", config.seed, "visit_id").alias("draw"),
    )
    if (visits := materialise(visits)).isEmpty():
        raise InputError("The sample holds no patient. Raise evaluation.max_visits, and check columns.patient_id.")
    return Selection(study, visits, everything, notes)


def as_sample(study: Study, rows: pd.DataFrame) -> Sample:
    rows = rows.sort_values("tie")
    labels, rules, subgroups = (np.stack(rows[name].to_numpy()) for name in ("labels", "rules", "subgroups"))
    forbidden, must_stop = prohibitions(study.config.policy, study.treatments, rules, rows["current_treatment"])
    propensities = matrix(rows["propensities"])
    if propensities.size:
        # Visits with a treatment that has no model are left out, so the chances are among the others.
        propensities = propensities[:, positions(study.treatments, list(study.config.evaluation.propensities))]
        propensities /= propensities.sum(axis=1, keepdims=True)
    return Sample(
        patient=rows["patient"].to_numpy(),
        given=rows["group"].to_numpy(np.int64),
        current=positions(rows["current_treatment"], study.treatments),
        now=rows["current_outcome"].to_numpy(float),
        outcome=rows["future_outcome"].to_numpy(),
        numbers=matrix(rows["numbers"]),
        labels=labels,
        draw=rows["draw"].to_numpy(),
        forbidden=forbidden,
        must_stop=must_stop,
        propensities=propensities,
        subgroups=subgroups,
    )


def _subgroups(table: Table, config: Config) -> list[str]:
    chosen = config.evaluation.subgroups
    if chosen is None:
        chosen = tuple(
            name for name in table.names if label_key(name) in USUAL_SUBGROUPS and table.names.count(name) == 1
        )
    names, roles = expand(table, chosen, "evaluation.subgroups"), find_roles(table, config.columns, training=True)
    for name in names:
        if name in (roles.visit_id, roles.patient_id, roles.treatment, roles.future_outcome):
            raise ConfigError(f'evaluation.subgroups includes "{name}". Use columns known before treatment, and no id.')
    return names


def _propensity(table: Table, value: float | str) -> Column:
    if isinstance(value, float):
        return F.lit(value)
    name = find(table, value, "evaluation.propensities, which takes a column or a number between 0 and 1")
    return cells.written_number(cells.text_of(table, name), cells.decimal_of(table, name))


def _check_propensities(visits: DataFrame, study: Study, too_small: list[str]) -> None:
    named = list(study.config.evaluation.propensities)
    for name, place in zip(named, positions(named, study.treatments + too_small), strict=True):
        if place < 0:
            hint = did_you_mean(name, study.treatments)
            raise ConfigError(f'evaluation.propensities names "{name}", which is not a treatment.{hint}')
    places = positions(study.treatments, named)
    if (places < 0).any():
        raise ConfigError(f'evaluation.propensities lacks "{study.treatments[places.argmin()]}". Give every treatment.')
    total = F.aggregate("propensities", F.lit(0.0), lambda a, b: a + b)
    own = F.get("propensities", pick(places.tolist(), "group"))
    valid = (F.abs(total - 1) < 0.02) & (F.array_min("propensities") >= 0) & (own > 0)
    if invalid := visits.where(~valid.eqNullSafe(True)).count():
        raise InputError(
            f"evaluation.propensities is wrong for {plural(invalid, 'visit')}. A visit's chances must all be there, "
            "add up to 1, and be above 0 for the treatment given."
        )
