"""Learn from health records which treatment suits each patient.

`fit` learns a `Model` from a table of past visits, and `Model.prescribe` recommends a treatment for new ones.
`evaluate` asks whether those recommendations would have done better than the treatments that were given.
All three take a pandas, polars or Spark DataFrame, an Arrow table or a file. `simulated_visits` makes a table
to try them on.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rxspark.errors import ConfigError, DriftError, InputError, RxSparkError, RxSparkWarning, SetupError, StorageError

if TYPE_CHECKING:
    from rxspark.api import Model, Result, explain, fit, latest_prescriptions, load, load_model
    from rxspark.api.cohort import Cohort, build_cohort
    from rxspark.api.evaluation import Evaluation, evaluate
    from rxspark.config import Config, load_config
    from rxspark.method.estimators import RLADRegressor, WeightedKNNRegressor
    from rxspark.procedure.explain.explanation import Explanation
    from rxspark.simulation.visits import simulated_visits

__version__ = "0.3.0"

__all__ = [
    "Cohort",
    "Config",
    "ConfigError",
    "DriftError",
    "Evaluation",
    "Explanation",
    "InputError",
    "Model",
    "RLADRegressor",
    "Result",
    "RxSparkError",
    "RxSparkWarning",
    "SetupError",
    "StorageError",
    "WeightedKNNRegressor",
    "build_cohort",
    "evaluate",
    "explain",
    "fit",
    "latest_prescriptions",
    "load",
    "load_config",
    "load_model",
    "simulated_visits",
]

# Imported on first use, since executors start faster without scikit-learn and matplotlib.
_HOMES = {
    "rxspark.api": ("Model", "Result", "explain", "fit", "latest_prescriptions", "load", "load_model"),
    "rxspark.api.cohort": ("Cohort", "build_cohort"),
    "rxspark.api.evaluation": ("Evaluation", "evaluate"),
    "rxspark.procedure.explain.explanation": ("Explanation",),
    "rxspark.simulation.visits": ("simulated_visits",),
    "rxspark.config": ("Config", "load_config"),
    "rxspark.method.estimators": ("RLADRegressor", "WeightedKNNRegressor"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'rxspark' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
