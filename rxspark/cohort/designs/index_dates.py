"""Index dates, the days that can be a trial's time zero: each reading of the outcome, or each first exposure."""

from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from rxspark.cohort.designs import exposures
from rxspark.cohort.designs.attrition import Criteria
from rxspark.cohort.timelines.histories import class_bits
from rxspark.config.definition import Definition


@dataclass(frozen=True)
class IndexDates:
    """`days` has person_id, the `day`, and that on which its treatment window `closes`. The attrition calls them by
    `name`. One is a visit if the patient is eligible and it meets the `criteria`. `columns` replace the visit's own."""

    name: str
    days: DataFrame
    criteria: Criteria
    columns: dict[str, Column] = field(default_factory=dict)


def readings(outcomes: DataFrame, supplies: DataFrame, definition: Definition) -> IndexDates:
    """Emulates a trial at each reading of the outcome, of the regimens chosen after it. This time zero is our own.

    A treatment window closes early at the next reading, which is a new decision on new grounds. The changes of drugs
    that fall in no window come along, only so that the attrition counts them.
    """
    day, in_time = F.col("day"), Window.partitionBy("person_id").orderBy("day", F.desc("is_reading"))
    read = outcomes.select("person_id", F.col("taken").alias("day"), F.lit(True).alias("is_reading"))
    following = F.lead("day").over(Window.partitionBy("person_id").orderBy("day"))
    read = read.withColumn("closes", F.least(day + definition.treatment_days, following - 1))
    changed = exposures.changes(supplies).distinct().withColumn("is_reading", F.lit(False))
    both = read.unionByName(changed, allowMissingColumns=True).withColumn("open", F.max("closes").over(in_time))
    days = both.where(F.col("is_reading") | ~(day <= F.col("open")).eqNullSafe(True)).drop("open")
    criteria = {
        f"a reading of {definition.outcome}, which these changes of drugs lack": F.col("is_reading"),
        "no doubt about whether an earlier start was a switch": ~F.col("in_doubt").eqNullSafe(True),
    }
    return IndexDates(f"a reading of {definition.outcome}, or a change of drugs", days, criteria)


def new_users(outcomes: DataFrame, supplies: DataFrame, definition: Definition) -> IndexDates:
    """The active-comparator, new-user design, which emulates a head-to-head trial of starting each class.

    The treatment is the class that is started, whatever is continued or stopped beside it.

    Ray (2003). Evaluating medication effects outside of clinical trials: new-user designs.
    Lund, Richardson and Stürmer (2015). The active comparator, new user study design in pharmacoepidemiology.
    """
    day, bit, bits = F.col("day"), F.col("bit"), class_bits(definition)
    quiet, names = definition.new_users.quiet_days if definition.new_users else 0, definition.compared
    starts = supplies.where(F.col("filled") == F.col("era")).select("person_id", bit, F.col("era").alias("day"))
    marked = starts.withColumns(
        {
            "is_first": day == F.min(day).over(Window.partitionBy("person_id", "bit")),
            "starts": F.count("*").over(Window.partitionBy("person_id").orderBy("day").rangeBetween(-quiet, 0)),
        }
    )
    first = marked.where(F.col("is_first") & bit.isin([bits[name] for name in names])).groupBy("person_id", "day")
    days = first.agg(F.bit_or(bit).alias("chosen"), F.max("starts").alias("starts"), F.max(day).alias("closes"))
    window = definition.look_back_days
    criteria = {
        f"no other start in the {quiet} days up to it": F.col("starts") == 1,
        f"a reading of {definition.outcome} in the {window} days up to it": day - F.col("read") < window,
    }
    return IndexDates(
        f"a first start of {', '.join(names[:-1])} or {names[-1]}", days, criteria, {"regimen": F.col("chosen")}
    )
