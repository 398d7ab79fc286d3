"""The choice between Spark and this process, and what to say where only Spark will do."""

from importlib import util
from pathlib import Path

from rxspark.config.locations import is_uri, local_path, redacted
from rxspark.errors import SetupError

INSTALL = 'In the rxspark checkout, run: pip install ".[spark]"'


def has_spark() -> bool:
    return util.find_spec("pyspark") is not None


def require_spark() -> None:
    if not has_spark():
        raise SetupError(f"Spark is not installed. {INSTALL}")


def uses_spark(engine: str) -> bool:
    """Whether a command runs on Spark under this setting."""
    return has_spark() if engine == "auto" else engine == "spark"


def needs_spark(cause: str) -> SetupError:
    if has_spark():
        return SetupError(f"{cause} That takes Spark. Set engine: spark, or in Python use a Spark session.")
    return SetupError(f"{cause} That takes Spark, which is not installed. {INSTALL}")


def require_local(location: str) -> Path:
    """The path of a resolved location, for work without Spark."""
    if path := local_path(location):
        return path
    if is_uri(location):
        raise needs_spark(f"{redacted(location)} is not on this machine.")
    folder = location.replace("`", "")
    raise needs_spark(
        f"{location} does not exist here (for a new folder, write ./{folder}), so it must be in a catalog."
    )
