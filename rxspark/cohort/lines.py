"""From drug exposures to lines of therapy, their visits, and what a patient was taking at each.

A regimen is a bit mask here: bit 0 says that the patient is observed, and the drug classes follow in their order.
"""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.config.definition import NO_DRUG, Definition

OBSERVED = 1
# A visit's `day`, and the `moment` up to which drugs count as taken before it.
VISIT = ("person_id", "day", "moment")


def class_bits(definition: Definition) -> dict[str, int]:
    return {name: 2 << place for place, name in enumerate(definition.drug_classes)}


def has_bit(regimen: str, bit: int) -> Column:
    return F.col(regimen).bitwiseAND(bit) != 0


def regimen_name(regimen: str, definition: Definition) -> Column:
    classes = [F.when(has_bit(regimen, bit), name) for name, bit in class_bits(definition).items()]
    return F.coalesce(F.nullif(F.concat_ws("+", *classes), F.lit("")), F.lit(NO_DRUG))


def with_eras(spans: DataFrame, gap_days: int) -> DataFrame:
    """To spans of person_id, bit, first and last, add the `era`: the first day of their run, in which no gap is
    longer than `gap_days`. It depends on earlier spans alone."""
    ordered = Window.partitionBy("person_id", "bit").orderBy("first", "last")
    reach = F.max("last").over(ordered.rowsBetween(Window.unboundedPreceding, -1))
    marked = spans.withColumn("era", F.when(reach.isNull() | (F.col("first") - reach - 1 > gap_days), F.col("first")))
    return marked.withColumn("era", F.max("era").over(ordered))


def merged(spans: DataFrame) -> DataFrame:
    """One span for each era."""
    return spans.groupBy("person_id", "bit", F.col("era").alias("first")).agg(F.max("last").alias("last"))


def lay_visits(eras: DataFrame, definition: Definition) -> DataFrame:
    """The visits along every line, with their `regimen` and the day on which it `ends`, from merged spans."""
    day, bit = F.col("day"), F.col("bit")
    steps = F.array(
        F.struct(F.col("first").alias("day"), bit.alias("change")),
        F.struct((F.col("last") + 1).alias("day"), (-bit).alias("change")),
    )
    changes = eras.select("person_id", F.inline(steps)).groupBy("person_id", "day").agg(F.sum("change").alias("change"))
    in_time = Window.partitionBy("person_id").orderBy("day")
    stretches = changes.select(
        "person_id", "day", F.sum("change").over(in_time).alias("regimen"), F.lead("day").over(in_time).alias("ends")
    ).where(has_bit("regimen", OBSERVED))

    shortest, longest = definition.line_days
    lines = stretches.withColumn("line", F.explode(F.sequence(day, F.col("ends") - 1, F.lit(longest))))
    line_ends = F.least(F.col("line") + longest, F.col("ends"))
    days = F.sequence("line", line_ends - definition.last_visit_days, F.lit(definition.visit_spacing_days))
    visits = lines.where(line_ends - F.col("line") >= shortest).select(
        "person_id", F.explode(days).alias("day"), "regimen", "ends"
    )
    return visits.withColumn("moment", day - 1)


def current_regimens(visits: DataFrame, exposures: DataFrame, definition: Definition) -> DataFrame:
    """Each visit's `current` regimen, from the exposures that had begun by its moment.

    Whether a late refill will come is not known yet. So a class whose supply has run out counts for a few more
    days, unless another class was started in its place.
    """
    grace, moment, last, era = (
        min(definition.gap_days, definition.look_back_days),
        *map(F.col, ("moment", "last", "era")),
    )
    recent = (
        visits.select(*VISIT)
        .join(exposures, "person_id", "inner")
        .where((F.col("first") <= moment) & (last >= moment - grace))
    )
    classes = recent.groupBy(*VISIT, "bit").agg(F.max("last").alias("last"), F.max("era").alias("era"))
    newest = F.max("era").over(Window.partitionBy(*VISIT))
    replaced = (last < moment) & (newest > era) & (newest >= last - definition.gap_days)
    return (
        classes.withColumn("replaced", replaced)
        .where(~F.col("replaced"))
        .groupBy(*VISIT)
        .agg(F.sum("bit").alias("current"))
    )
