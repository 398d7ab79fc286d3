"""Cutting each group's references into the regions of the block join."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from rxspark.engine.cluster import bucket, pick
from rxspark.method.arrays import Ints
from rxspark.method.knn.boxes import AXES, Regions
from rxspark.method.knn.routing import Way
from rxspark.method.knn.shortlists import Metric
from rxspark.procedure.backend.batches import matrix

SAMPLE_PER_REGION = 100


@dataclass(frozen=True)
class Atlas:
    """All groups' regions, numbered through, and the features that each group is cut along."""

    regions: list[Regions]
    axes: list[Ints]

    @classmethod
    def from_references(
        cls, references: DataFrame, metrics: Sequence[Metric], ways: Sequence[Way], rows: int
    ) -> "Atlas":
        """Regions of about this many rows. Only a sample's values on a few features come to the driver."""
        axes = [np.argsort(-np.abs(metric.coef), kind="stable")[:AXES] for metric in metrics]
        counts = [ceil(arm.visits / rows) if way == Way.CUT else 1 for arm, way in zip(metrics, ways, strict=True)]
        sample = []
        if max(counts) > 1:
            sampled = (bucket(rows, "tie") < SAMPLE_PER_REGION) & (pick(counts, "group") > 1)
            sample = references.where(sampled).select("group", _on_axes(axes)).collect()
        points = [np.array([point for label, point in sample if label == group]) for group in range(len(metrics))]
        return cls([Regions.cut(points[m], metric.coef[axes[m]], counts[m]) for m, metric in enumerate(metrics)], axes)

    @property
    def groups(self) -> Ints:
        """Each region's group."""
        return np.repeat(np.arange(len(self.regions)), list(map(len, self.regions)))

    def first(self, group: int) -> int:
        return sum(map(len, self.regions[:group]))

    def locate(self, frame: DataFrame) -> DataFrame:
        """Add the `region` of each row's group and features."""
        if len(self.groups) == len(self.regions):
            return frame.withColumn("region", F.col("group"))

        def region_of(groups: pd.Series, points: pd.Series) -> pd.Series:
            regions, values = np.zeros(len(groups), np.int32), matrix(points)
            for group, rows in groups.groupby(groups.to_numpy()).indices.items():
                regions[rows] = self.first(group) + self.regions[group].locate(values[rows])
            return pd.Series(regions)

        return frame.withColumn("region", F.pandas_udf(region_of, "int")("group", _on_axes(self.axes)))  # type: ignore[call-overload]


def _on_axes(axes: Sequence[Ints]) -> Column:
    return F.array(*(F.get("features", pick(axis.tolist(), "group")) for axis in np.transpose(axes)))
