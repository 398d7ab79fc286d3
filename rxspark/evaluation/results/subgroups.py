"""The tables of gains within parts of the study: by subgroup, and by site."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from rxspark.evaluation.aipw.intervals import AipwInterval, Estimate, PolicyGain
from rxspark.evaluation.aipw.scores import AipwScores
from rxspark.evaluation.design.privacy import MIN_COUNT, suppressed
from rxspark.evaluation.diagnostics.descriptive import subgroup_levels
from rxspark.evaluation.policies.out_of_fold import OutOfFoldScores
from rxspark.evaluation.results.gains import Row
from rxspark.evaluation.results.leader import Leader
from rxspark.method.context.sites import NO_SITE

OTHER_SITES = "(the others)"


def gains(oof: OutOfFoldScores) -> Iterator[Row]:
    study, visits = oof.study, oof.visits
    for name, values in zip(study.extras.subgroups, visits.subgroups.T, strict=True):
        levels = subgroup_levels(values, visits.patient)
        counts = suppressed(np.array([[(rows & oof.first_time).sum() for rows in levels.values()]]))[0]
        for (level, rows), count in zip(levels.items(), counts, strict=True):
            if len(np.unique(visits.patient[rows])) >= MIN_COUNT:
                yield {"subgroup": name, "level": level, "visits": count} | asdict(oof.estimate(study.policy, rows))


def contrasts(oof: OutOfFoldScores, leader: Leader) -> Iterator[Row]:
    """The leader's average treatment effect against each rival, in each subgroup where both have an estimate."""
    study, sample = oof.study, oof.sample
    for name, values in zip(study.extras.subgroups, sample.subgroups.T, strict=True):
        for level, rows in subgroup_levels(values, sample.patient).items():
            for rival in (row["versus"] for row in leader.contrasts):
                both = rows & sample.in_use[:, np.isin(study.treatments, (leader.treatment, rival))].all(axis=1)
                first, second = (oof.fixed[f"always/{each}"][both] for each in (leader.treatment, rival))
                if not any(PolicyGain(study.sign)(scores).note for scores in (first, second)):
                    pair = {"subgroup": name, "level": level, "treatment": leader.treatment, "versus": rival}
                    yield pair | asdict(AipwInterval(study.sign)(first - second))


def by_site(oof: OutOfFoldScores) -> Iterator[Row]:
    """The policy's gain at each site, the largest first. Those with a few patients are taken together."""
    study, sites = oof.study, oof.visits.sites
    if not (sites.exist and oof.repetitions):
        return
    names, scores = np.array(sites.names, object), oof.scores(study.policy)
    names[(sites.patient_counts < MIN_COUNT) | (names == NO_SITE)] = OTHER_SITES
    labels, site = np.unique(names[sites.site], return_inverse=True)
    visits = np.bincount(site[oof.first_time])
    interval, shown = (
        PolicyGain(study.sign, oof.inflation(study.policy), oof.uses, MIN_COUNT),
        suppressed(visits[None])[0],
    )
    for place in np.argsort(-visits, kind="stable"):
        own: AipwScores = scores[site == place]
        if len(np.unique(own.patient)) >= MIN_COUNT:
            estimate = Estimate(note="whole sites choose the treatment")
            if sites.compare_within:
                estimate = interval(replace(own, cluster=own.patient))
            yield {"site": labels[place], "visits": shown[place]} | asdict(estimate)
