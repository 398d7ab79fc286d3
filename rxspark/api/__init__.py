"""What users call. `rxspark` itself offers the same functions, with those of `evaluation` and `cohort`."""

from rxspark.api.drivers import Output, as_table, working
from rxspark.api.model import Model, fit, fit_visits, read_training
from rxspark.api.origins import input_counts, provenance_of
from rxspark.api.result import Result
from rxspark.api.stored import explain, latest_prescriptions, load

__all__ = [
    "Model",
    "Output",
    "Result",
    "as_table",
    "explain",
    "fit",
    "fit_visits",
    "input_counts",
    "latest_prescriptions",
    "load",
    "provenance_of",
    "read_training",
    "working",
]
