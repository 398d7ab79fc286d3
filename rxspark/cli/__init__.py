"""The `rxspark` program."""

import json
import logging
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from rxspark.cli.arguments import parse
from rxspark.cli.console import ConsoleJournal
from rxspark.errors import RxSparkError, StorageError
from rxspark.runtime.interrupts import termination_as_interrupt, was_interrupted
from rxspark.runtime.translation import translated

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> None:
    """Return on success and raise SystemExit on failure. Databricks takes even exit code 0 for a failure."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    journal = ConsoleJournal()
    # These print a Java trace for exceptions that rxspark goes on to handle, and py4j one for Ctrl-C.
    for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger", "py4j.clientserver", "py4j.java_gateway"):
        logging.getLogger(name).disabled = True
    logging.getLogger().addFilter(_not_from_py4j)
    if getattr(arguments, "summary", None) not in (None, "-"):
        with suppress(OSError):  # so that a run that is killed leaves no earlier success in its place
            Path(arguments.summary).unlink()
    with termination_as_interrupt():
        code, error = _carry_out(arguments, journal)
    if error:
        journal.show_error(error)
    if getattr(arguments, "summary", None):
        code = _write_summary(arguments, journal, code, error)
    if code:
        raise SystemExit(code)


def _not_from_py4j(record: logging.LogRecord) -> bool:
    return "py4j" not in record.pathname


def _carry_out(arguments: Namespace, journal: ConsoleJournal) -> tuple[int, str | None]:
    """The exit code, and the message that goes with it."""
    try:
        module, function = arguments.handler.split(":")
        getattr(import_module(f"rxspark.cli.{module}"), function)(arguments, journal)
    except (Exception, KeyboardInterrupt) as error:
        if not isinstance(error, Exception) or was_interrupted(error):
            return INTERRUPTED, "Interrupted. An unfinished run does not count, and can be repeated."
        if arguments.debug:
            traceback.print_exc()
        where = f"Spark's log is {journal.log_file}, and " if journal.log_file else ""
        shown = translated(error, RxSparkError, "The job failed", f"{where}--debug shows the trace.")
        return shown.exit_code, str(shown)
    return 0, None


def _write_summary(arguments: Namespace, journal: ConsoleJournal, code: int, error: str | None) -> int:
    """Give the exit code, which a summary that cannot be written turns to a failure."""
    outcome: dict[str, Any] = {
        "command": arguments.handler.partition(":")[2],
        "status": "finished",
        "run_id": None,
        "model_id": None,
    }
    outcome |= {"counts": {}} | journal.outcome | ({"status": "failed"} if code else {})
    text = json.dumps(
        outcome | {"exit_code": code, "error": error, "timings": journal.timings, "warnings": journal.warnings}
    )
    try:
        if arguments.summary == "-":
            print(text)
        else:
            Path(arguments.summary).parent.mkdir(parents=True, exist_ok=True)
            Path(arguments.summary).write_text(text + "\n")
    except OSError as failure:
        journal.show_error(f"Cannot write the summary to {arguments.summary}: {failure.strerror}.")
        return code or StorageError.exit_code
    return code
