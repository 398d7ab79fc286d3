"""Which treatments get a model, and their training visits."""

from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from rxspark.config import Config
from rxspark.engine.cluster import look_up
from rxspark.errors import InputError, plural, quoted
from rxspark.method.labels import merge_spellings
from rxspark.method.tuning import FOLDS
from rxspark.procedure.visits import Visits
from rxspark.rules.classes import check_names
from rxspark.runtime.journal import Journal


@dataclass(frozen=True)
class Grouping:
    """Training visits by treatment. A group's number is its place in `sizes`."""

    sizes: dict[str, int]
    too_small: dict[str, int]
    number_of_spelling: dict[str, int]

    def label(self, training: DataFrame) -> DataFrame:
        """Add `group`, and drop the visits of treatments without a model."""
        numbered = training.withColumn("group", look_up(self.number_of_spelling, "treatment"))
        return numbered.where(F.col("group").isNotNull())

    def unmodelled(self, training: DataFrame) -> float:
        """The share of the visits whose current treatment has no model."""
        known = F.lower("current_treatment").isin([spelling.lower() for spelling in self.number_of_spelling])
        return float(training.agg(F.avg((~known).cast("int"))).collect()[0][0])


def plan_groups(visits: Visits, config: Config, journal: Journal) -> Grouping:
    census, least = visits.census, config.model.min_group_visits
    if not census.visits:
        raise InputError(
            f"No usable visit in {visits.label} has both a treatment and a future outcome, so there is nothing to "
            "learn from. Check columns.treatment and columns.future_outcome."
        )
    if census.without_treatment:
        journal.warn(f"Not trained on {plural(census.without_treatment, 'visit')} with an outcome but no treatment.")

    grouping = Grouping({}, {}, {})
    for treatment, spellings in merge_spellings(census.visits).items():
        if len(spellings) > 1:
            journal.warn(f'Read the spellings {quoted(spellings)} as one treatment, "{treatment}".')
        if spellings.total() >= least and max(census.patients[spelling] for spelling in spellings) >= FOLDS:
            grouping.number_of_spelling.update(dict.fromkeys(spellings, len(grouping.sizes)))
            grouping.sizes[treatment] = spellings.total()
        else:
            grouping.too_small[treatment] = spellings.total()

    need = f"{least} visits with an outcome (model.min_group_visits) from {FOLDS} patients"
    if len(grouping.sizes) + len(grouping.too_small) == 1:
        raise InputError(
            f"The training visits of {visits.label} have a single treatment (columns.treatment), so there is "
            "nothing to choose between. Include visits with another."
        )
    if len(grouping.sizes) < 2:
        raise InputError(
            f"Two treatments need {need}, and {visits.label} has {plural(len(grouping.sizes), 'such treatment')}. "
            "Add visits, or merge treatments into classes."
        )
    if grouping.too_small:
        journal.warn(
            f"Too small to fit, and never recommended: {quoted(grouping.too_small, 50)}. A treatment needs {need}. "
            "Patients who are on these may stay on them."
        )
    check_names(config.policy, list(grouping.sizes), list(grouping.too_small))
    for rule, (holds, _) in zip(config.policy.rules, census.rules, strict=True):
        if not holds:
            journal.warn(f'The rule "{rule.when}" holds for no visit. Check its values and their units.')
    return grouping
