"""From drug exposures to drug eras: the days on which a patient had each class.

As in OMOP, exposures join into an era across a persistence window, here `gap_days`. Our eras are by class, not by
ingredient, and the rules for orders, stops and stockpiling are our own.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.cohort.sources.records import DISPENSED, LISTED, ORDERED
from rxspark.config.definition import Definition

# However many refills an order has, it expires. So does an entry in a medication list that gives no end.
MAX_ORDER_DAYS = 365
# The days that one fill usually lasts. A record that is longer than all of them describes a course, and not a pack.
PACKS = (28, 30, 56, 60, 84, 90, 100)
# An end date may be worked out in calendar months, and so miss a supply's length by this many days.
CALENDAR_SLACK = 3


def with_end(drugs: DataFrame, definition: Definition) -> DataFrame:
    """Work out each record's `last` day, whether it `stated` a length, and whether it `adds` to what is left over.

    Exports fill an unknown end with the start, so only a later one is believed. Many put the end on the day after
    the supply, which is the day on which a successor starts. An end that just repeats one fill's length says nothing
    about the refills. A pharmacy's record counts no refills, since each has a record of its own.
    """
    given, days, kind = F.nanvl("days_supply", F.lit(None)), F.col("last") - F.col("day"), F.col("kind")
    known = given.between(1, definition.longest_supply_days).eqNullSafe(True)
    supply = F.when(known, given).cast("int")
    dated = ((days > 0) & ~(supply - days).isin(0, 1).eqNullSafe(True)).eqNullSafe(True)
    unstated = F.when(kind == LISTED, MAX_ORDER_DAYS).otherwise(definition.supply_days)
    fill = F.when(dated, days + 1).otherwise(F.coalesce(supply, unstated))

    refills = F.when(~kind.eqNullSafe(DISPENSED) & F.col("refills").between(1, 1e6), F.floor("refills")).otherwise(0)
    one_pack = F.coalesce(F.abs(supply - days) <= CALENDAR_SLACK, days.isin(*PACKS) | fill.isin(*PACKS))
    refilled = (refills > 0) & (~dated | one_pack)

    def with_refills(one: Column) -> Column:
        return F.greatest(one, F.least(one * (refills + 1), F.lit(MAX_ORDER_DAYS))).cast("int")

    stopped = F.col("stopped") | (dated & known & ~refilled & (fill < with_refills(supply) - 1))
    fault = F.when((given < 0) | ((days < 0) & ~known), "negative supply").when(
        given > definition.longest_supply_days, "impossible supply"
    )
    columns = {
        "last": F.col("day") + F.when(refilled, with_refills(F.coalesce(supply, fill))).otherwise(fill) - 1,
        "stated": known | dated | refilled,
        "stopped": stopped,
        "adds": (known | dated) & ~refilled & ~stopped & (fill <= max(PACKS)) & ~kind.eqNullSafe(LISTED),
        "fault": F.coalesce("fault", fault),
    }
    return drugs.withColumns(columns)


def class_supplies(drugs: DataFrame, definition: Definition) -> DataFrame:
    """A row for each day on which a person `filled` a class, as a `bit`. It holds until she has `refilled` it.

    By what is known on that day, her supply `runs_out` on one day, and the class `lapses` on another, after the grace
    period for a late refill. There is none where it was `stopped`. Her refill is `due` when the supply would end
    without any leftover. The `era` is the day on which this run of fills started. How long an order or a listed drug
    lasts is only a guess, so a pharmacy's later record overrules it.
    """
    filled, kind = F.col("filled"), F.col("kind")
    reach = F.struct("runs_out", (~F.col("stopped")).alias("goes_on"), "due")
    is_order = kind.isin(ORDERED, LISTED).eqNullSafe(True)
    by_day = (
        _with_leftovers(drugs, definition.leftover_days)
        .groupBy("person_id", "bit", "filled")
        .agg(
            F.max(F.when(is_order, reach)).alias("by_order"),
            F.max(F.when(~is_order, reach)).alias("otherwise"),
            F.bool_or(kind.eqNullSafe(DISPENSED)).alias("dispensed"),
        )
    )
    in_time = Window.partitionBy("person_id", "bit").orderBy("filled")
    ordered, dispensed = (
        F.max(F.when(holds, filled)).over(in_time) for holds in (F.col("by_order").isNotNull(), F.col("dispensed"))
    )
    by_order, otherwise = (F.max(name).over(in_time) for name in ("by_order", "otherwise"))
    known = by_day.withColumn(
        "reach", F.when(dispensed >= ordered, otherwise).otherwise(F.greatest(by_order, otherwise))
    )
    runs_out, goes_on = F.col("reach.runs_out"), F.col("reach.goes_on")
    supplies = known.select(
        "person_id",
        "bit",
        "filled",
        F.lead("filled").over(in_time).alias("refilled"),
        runs_out.alias("runs_out"),
        "reach.due",
        (~goes_on).alias("stopped"),
        (runs_out + goes_on.cast("int") * definition.gap_days).alias("lapses"),
    )
    continues = (filled <= F.lag("lapses").over(in_time) + 1).eqNullSafe(True)
    return supplies.withColumn("era", F.when(~continues, filled)).withColumn("era", F.max("era").over(in_time))


def _with_leftovers(drugs: DataFrame, max_days: int) -> DataFrame:
    """Only one product's records of one kind add up: an order and its dispensing are the same tablets."""
    same = "person_id", "bit", "product", "kind"
    fills = drugs.repartition("person_id").groupBy(*same, F.col("day").alias("filled"))
    fills_by_day = fills.agg(*(how(name).alias(name) for name, how in _SAME_DAY.items()))
    courses = fills_by_day.groupBy(*same).agg(
        F.sort_array(F.collect_list(F.struct("filled", *_SAME_DAY))).alias("fill")
    )

    def extended(ends: Column, fill: Column) -> Column:
        left = F.least(F.greatest(F.try_element_at(ends, F.lit(-1)) - fill["filled"] + 1, F.lit(0)), F.lit(max_days))
        return F.concat(ends, F.array(fill["last"] + F.when(fill["adds"], left).otherwise(0)))

    ends = courses.withColumn("runs_out", F.aggregate("fill", F.array().cast("array<int>"), extended))
    rows = ends.select(*same, F.inline(F.arrays_zip("fill", "runs_out")))
    return rows.select(*same, "fill.filled", "fill.stopped", F.col("fill.last").alias("due"), "runs_out")


# A record that is repeated on one day is one record.
_SAME_DAY = {"last": F.max, "adds": F.bool_and, "stopped": F.bool_and}
