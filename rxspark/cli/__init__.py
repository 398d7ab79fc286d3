"""The `rxspark` program."""

import logging
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from rxspark.cli.arguments import parse
from rxspark.cli.console import ConsoleJournal
from rxspark.errors import RxSparkError
from rxspark.failures import translated
from rxspark.session import require_spark

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> None:
    """Return on success and raise SystemExit on failure. Databricks takes even exit code 0 for a failure."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    journal = ConsoleJournal()
    # These print a Java trace for exceptions that rxspark goes on to handle.
    for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
        logging.getLogger(name).disabled = True
    try:
        require_spark()
        module, function = arguments.handler.split(":")
        getattr(import_module(f"rxspark.cli.{module}"), function)(arguments, journal)
    except KeyboardInterrupt:
        journal.show_error("Interrupted. An unfinished run does not count, and can be repeated.")
        raise SystemExit(INTERRUPTED) from None
    except Exception as error:
        if arguments.debug:
            traceback.print_exc()
        where = f"Spark's log is {journal.log_file}, and " if journal.log_file else ""
        shown = translated(error, RxSparkError, "The job failed", f"{where}--debug shows the trace.")
        journal.show_error(str(shown))
        raise SystemExit(shown.exit_code) from None
