"""The design that emulates a trial at each decision. Who is in it depends on the past alone."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.cohort.designs import attrition, exposures, features, index_dates
from rxspark.cohort.designs.attrition import NONE_FAILED, Criteria, first_failed
from rxspark.cohort.timelines.histories import VISIT, Histories, Layout, with_eras
from rxspark.cohort.timelines.supplies import class_supplies
from rxspark.config.definition import Definition
from rxspark.engine.caching import materialise
from rxspark.intake.parsing.missingness_reasons import DIED, LEFT, NOT_MEASURED, TOO_RECENT


def at_decisions(histories: Histories, definition: Definition) -> Layout:
    supplies = materialise(class_supplies(histories.drugs, definition), detach=True)
    outcomes = histories.outcomes.repartition("person_id")
    people = materialise(_people(histories, outcomes, supplies, definition), detach=True)
    past = (index_dates.first_starts if definition.new_users else index_dates.readings)(outcomes, supplies, definition)
    eligible = _eligibility(definition)
    dated = _dated(past.days, people, histories, definition).withColumn("failed", first_failed(eligible))
    dated = materialise(dated.drop(*people.columns[1:]), detach=True)

    judged, open_ = dated, dated.where(F.col("failed") == NONE_FAILED).repartition("person_id")
    for known in (exposures.regimens(open_, supplies, definition), _earlier_outcomes(open_, outcomes, definition)):
        judged = judged.join(known, list(VISIT), "left")
    later = F.when(~F.col("up_to_date"), first_failed(past.criteria, len(eligible)))
    judged = judged.fillna(0, ["current", "regimen"]).withColumns({"failed": F.least("failed", later), **past.columns})
    judged = materialise(judged, detach=True)

    visits = kept = judged.where(F.col("failed") == NONE_FAILED).repartition("person_id")
    for known in (
        features.future_outcomes(kept.select(*VISIT), outcomes, definition),
        features.measured(kept, histories.readings, definition),
    ):
        visits = visits.join(known, list(VISIT), "left")
    visits = visits.join(people.select(*histories.people.columns), "person_id", "left")

    removed, with_any, total = attrition.removed_by(judged.where(~F.col("up_to_date")), [*eligible, *past.criteria])
    everyone = people.count()
    steps = attrition.steps(everyone, total, {past.name: (everyone - with_any, 0)} | removed)
    return Layout(
        visits.withColumn("no_outcome_reason", _why_no_outcome(histories, definition)), steps, (judged, people)
    )


def _people(histories: Histories, outcomes: DataFrame, supplies: DataFrame, definition: Definition) -> DataFrame:
    """Every person, with her `spans` of observation, the day on which she first took each class, and that on which a
    reading first `qualified` her. A short gap in observation does not count as leaving."""
    mean, least = F.col("total") / F.col("count") / features.SCALE, definition.qualifying_outcome
    bad = F.lit(True) if least is None else mean >= least if definition.better == "lower" else mean <= least
    observed = with_eras(histories.observed(), definition.gap_days)
    observed = observed.withColumn("leaves", F.max("last").over(Window.partitionBy("person_id", "era")))
    people = histories.people
    firsts = supplies.groupBy("person_id", "bit").agg(F.min("filled").alias("day"))
    for facts in (
        observed.groupBy("person_id").agg(
            F.collect_list(F.struct("first", "last", "era", "leaves")).alias("spans"),
            F.min("first").alias("first_seen"),
            F.max("last").alias("last_seen"),
        ),
        firsts.groupBy("person_id").agg(F.collect_list(F.struct("bit", "day")).alias("firsts")),
        outcomes.where(bad).groupBy("person_id").agg(F.min("taken").alias("qualified")),
    ):
        people = people.join(facts, "person_id", "left")
    return people


def _dated(past: DataFrame, people: DataFrame, histories: Histories, definition: Definition) -> DataFrame:
    """The past occasions, and today for each who is active, with the span of observation that each is in.

    What she has taken since she was last observed is unknown, so her regimen of that day stands. An inferred span ends
    with her last record, however late that is, and so may play no part in a visit's treatment.
    """
    today, day, moment = histories.today, F.col("day"), F.col("moment")
    earlier = past.where(day < today).join(people, "person_id", "inner")
    now = people.where(histories.is_active(definition))
    both = earlier.withColumns({"moment": day - 1, "up_to_date": F.lit(False), "seen": day}).unionByName(
        now.withColumns(
            {"day": F.lit(today), "up_to_date": F.lit(True)} | dict.fromkeys(("moment", "seen"), F.col("last_seen"))
        ),
        allowMissingColumns=True,
    )
    span = F.get(F.filter("spans", lambda own: F.col("seen").between(own["first"], own["last"])), 0)
    until = F.least("died", F.lit(today)) if histories.inferred else span["last"]
    ever = F.aggregate(
        "firsts", F.lit(0).cast("long"), lambda bits, own: bits + F.when(own["day"] <= moment, own["bit"]).otherwise(0)
    )
    columns = {
        "observed_days": F.col("seen") - span["era"],
        "leaves": span["leaves"],
        "until": until,
        "closes": F.greatest(moment, F.least(F.coalesce("closes", moment), until)),
        "ever": F.coalesce(ever, F.lit(0)),
    }
    return both.withColumns(columns)


def _earlier_outcomes(visits: DataFrame, outcomes: DataFrame, definition: Definition) -> DataFrame:
    """The day on which the outcome was last `read`, and its `previous` value, if that was not too long before."""
    taken, in_time = F.col("taken"), Window.partitionBy("person_id").orderBy("taken")
    mean = F.col("total") / F.col("count") / features.SCALE
    previous = F.when(taken - F.lag(taken).over(in_time) < definition.carry_days, F.lag(mean).over(in_time))
    known = visits.select(*VISIT).join(outcomes.select("person_id", taken, previous.alias("previous")), "person_id")
    recent = known.where((F.col("day") - taken).between(0, max(definition.carry_days, definition.look_back_days) - 1))
    return recent.groupBy(*VISIT).agg(F.max(taken).alias("read"), F.max_by("previous", taken).alias("previous"))


def _eligibility(definition: Definition) -> Criteria:
    """What must hold by the day of any visit, past or up to date."""
    day, days, least = F.col("day"), definition.least_observed_days, definition.qualifying_outcome
    has_disease = attrition.required(definition, day, " by the visit")
    if not has_disease and least is not None:
        name = f"an earlier drug of a listed class, or {definition.outcome} of {least:g} or worse by the visit"
        has_disease = {name: (F.col("ever") != 0) | (F.col("qualified") <= day)}
    return {
        f"observed for {days} days up to the visit": F.col("observed_days") >= days,
        **attrition.seen_and_old_enough(definition),
        **has_disease,
        **attrition.not_excluded(definition, day, " by the visit"),
    }


def _why_no_outcome(histories: Histories, definition: Definition) -> Column:
    ends = F.col("day") + definition.outcome_days[1]
    why = (
        F.when(F.col("died") <= F.least(ends, F.lit(histories.today)), DIED)
        .when(ends > histories.today, TOO_RECENT)
        .when(F.col("leaves") < ends, LEFT)
        .otherwise(NOT_MEASURED)
    )
    return F.when(F.col("future_outcome").isNull() & ~F.col("up_to_date"), why)
