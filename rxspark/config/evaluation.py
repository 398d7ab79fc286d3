"""The settings of `evaluate`."""

from typing import Annotated

from pydantic import Field, model_validator

from rxspark.config.policy import KEEP, Guideline
from rxspark.config.sections import Name, Names, Section, Share

LIMITS = ("max_visits", "max_megabytes")


class OtherPolicy(Guideline):
    """A guideline, or else a column of advice."""

    column: Name | None = Field(default=None, description="The column with the treatment that the policy recommends.")

    @model_validator(mode="after")
    def _is_one_or_the_other(self) -> "OtherPolicy":
        if (self.rules or self.otherwise != KEEP) if self.column else not self.model_fields_set - {"column"}:
            raise ValueError("should give each policy either a `column`, or `rules` and `otherwise`")
        return self


class EvaluationSettings(Section):
    repetitions: int = Field(
        default=5, ge=1, description="How many splits into 80% training and 20% test patients to make."
    )
    max_visits: int = Field(
        default=100_000,
        ge=100,
        description="In a cohort with more visits than this, the models learn from a sample of its patients. "
        "If you set it, only that sample is scored.",
    )
    max_megabytes: float = Field(
        default=64,
        ge=1,
        description="The same for a cohort whose encoded features take more megabytes than this.",
    )
    every_visit: bool | None = Field(
        default=None,
        description="Whether the visits outside that sample are scored. By default they are, unless you set a limit.",
    )
    subgroups: Names | None = Field(
        default=None,
        description="The columns to show the gain by. The default is any of sex, gender, age, race and ethnicity.",
    )
    propensities: dict[Name, Annotated[Share | Name, Field(union_mode="left_to_right")]] = Field(
        default={}, description="For a trial: each treatment's known probability, or the column that holds it."
    )
    negative_controls: Names = Field(
        default=(),
        description="Columns with later outcomes that no treatment can affect. A gain on one fails its check.",
    )
    policies: dict[Name, OtherPolicy] = Field(
        default={},
        description="Other policies to judge, by name. Each has a `column` of recommended treatments, or `rules` and "
        "`otherwise` as in `policy.guideline`.",
    )
    baselines: bool = Field(
        default=True, description="Whether to fit the paper's other predictors and make its tables, which takes longer."
    )
    full_refits: bool = Field(
        default=False,
        description="Whether the splits and the paper's predictors are tuned and refitted as fully as in `fit`.",
    )
    tree_depth: int = Field(default=2, ge=1, le=3, description="How many questions the readable rule may ask, 1 to 3.")

    @property
    def has_limits(self) -> bool:
        """Of the user's own."""
        return not self.model_fields_set.isdisjoint(LIMITS)

    @property
    def scores_every_visit(self) -> bool:
        return not self.has_limits if self.every_visit is None else self.every_visit
