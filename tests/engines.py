"""Making the same calls on either engine."""

from dataclasses import dataclass, replace

import pytest

import rxspark
from rxspark.api.backends import open_store
from rxspark.api.stored import explanation_in, model_in
from rxspark.cli import main
from rxspark.storage.history import latest_prescriptions

SPARK = pytest.param("spark", marks=pytest.mark.starts_spark)
SLOW_SPARK = pytest.param("spark", marks=[pytest.mark.starts_spark, pytest.mark.slow])
# For a test that takes Spark many commits. `make test` runs it on the local engine, and CI on both.
spark_is_slow = pytest.mark.parametrize("engine", ["local", SLOW_SPARK], indirect=True)


@dataclass(frozen=True)
class Engine:
    """The local one keeps off Spark even where the tests' session is active."""

    name: str
    spark: object = None

    def store(self, output):
        return open_store(self.spark, output)

    def save(self, thing, *arguments, **options):
        def on_this(config):
            return config.model_copy(update={"engine": self.name})

        if isinstance(thing, rxspark.Model):
            thing = replace(thing, config=on_this(thing.config))
        elif isinstance(thing, rxspark.Result):
            thing = replace(thing, model=replace(thing.model, config=on_this(thing.model.config)))
        else:
            thing = replace(thing, provenance=replace(thing.provenance, config=on_this(thing.provenance.config)))
        return thing.save(*arguments, **options)

    def load(self, output, model_id=None):
        return rxspark.load(self.spark, output, model_id) if self.spark else model_in(self.store(output), model_id)

    def explain(self, output, visit_id, neighbors=5):
        return explanation_in(self.store(output), visit_id, None, neighbors)

    def latest(self, output):
        rows = latest_prescriptions(self.store(output))
        return rows.toPandas() if self.spark else rows

    def run(self, *arguments):
        """The program's exit code."""
        try:
            return main([*map(str, arguments), "--set", f"engine={self.name}"]) or 0
        except SystemExit as stop:
            return stop.code


LOCAL = Engine("local")
