"""Checking, before any work, that the executors have the packages that the driver has."""

import json
import weakref
from collections.abc import Callable

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from rxspark.engine.cluster import cores
from rxspark.errors import SetupError, quoted
from rxspark.runtime.translation import explained

_CURE = "Install the driver's packages there, or ship them with the job as the docs on deployment show."
_checked: weakref.WeakSet[SparkSession] = weakref.WeakSet()


def check_executors(spark: SparkSession) -> None:
    """Once a session. One small task for each core usually reaches every executor that is up."""
    if spark in _checked or _is_local(spark):
        return
    survey, tasks = _survey(), cores(spark)
    with explained(
        SetupError, "The executors cannot run Python", "They need the driver's Python version (PYSPARK_PYTHON)."
    ):
        ask = F.udf(survey, "string", useArrow=False)
        answers = spark.range(tasks, numPartitions=tasks).select(ask("id")).collect()
    ours = json.loads(survey(0))
    for theirs in (json.loads(answer[0]) for answer in answers):
        if missing := [name for name, version in theirs.items() if version is None]:
            raise SetupError(f"The executors' Python cannot import {quoted(missing)}. {_CURE}")
        for name, version in theirs.items():
            if ours[name] and _essence(name, version) != _essence(name, ours[name]):
                raise SetupError(f"The executors have {name} {version}, and the driver has {ours[name]}. {_CURE}")
    _checked.add(spark)


def _is_local(spark: SparkSession) -> bool:
    try:
        return str(spark.sparkContext.master).partition("[")[0] == "local"
    except Exception:  # its type differs between Connect versions and Databricks
        return False


def _essence(name: str, version: str) -> str:
    """rxspark's code must be the same. Objects of these two libraries travel as pickles."""
    return version if name == "rxspark" else version.partition(".")[0] if name in ("numpy", "pydantic") else ""


def _survey() -> Callable[[int], str]:
    """A nested function travels whole, so it also runs where rxspark is missing."""

    def versions(_: int) -> str:
        import hashlib
        import json
        from importlib import import_module, resources, util

        installed: dict[str, str | None] = {}
        for name in ("rxspark", "numpy", "pandas", "pyarrow", "pydantic"):
            try:
                installed[name] = import_module(name).__version__
            except Exception:
                installed[name] = None
        installed |= {name: util.find_spec(name) and "any" for name in ("numba", "scipy", "sklearn", "xxhash", "yaml")}  # type: ignore[misc]
        if installed["rxspark"]:
            digest, places = hashlib.sha256(), [resources.files("rxspark")]
            for place in places:
                if place.is_dir():
                    places += sorted(place.iterdir(), key=lambda entry: entry.name)
                elif place.name.endswith(".py"):
                    digest.update(place.read_bytes().replace(b"\r", b""))
            installed["rxspark"] = f"{installed['rxspark']} (code {digest.hexdigest()[:8]})"
        return json.dumps(installed)

    return versions
