"""Progress on a terminal, and plain log lines elsewhere. Results go to stdout, the rest to stderr."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

from rxspark.config import Config
from rxspark.config.locations import Undecided, is_catalog_name, size_within
from rxspark.runtime.engines import require_local, require_spark, uses_spark
from rxspark.runtime.journal import Journal
from rxspark.runtime.progress import Progress, shown
from rxspark.runtime.session import open_session, would_embed
from rxspark.runtime.threads import one_thread

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# A job that reads and writes no more than this, on this machine, spends little of its time in the JVM.
SHORT_JOB_BYTES = 12 << 20


def plain_console(stderr: bool = False) -> Console:
    """A console that takes users' labels as text, not markup, and wraps no path."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
    if not console.is_terminal:
        console.width = 200
    return console


class ConsoleJournal(Journal):
    def __init__(self) -> None:
        super().__init__()
        self.console = plain_console(stderr=True)
        self.log_file: Path | None = None
        # What --summary says of the run: its status, run_id, model_id and counts.
        self.outcome: dict[str, Any] = {}
        self._spark: SparkSession | None = None

    @contextmanager
    def session(
        self, config: Config, *locations: str, reads: Sequence[str] = (), writes: float = 0, models: bool = False
    ) -> Iterator[SparkSession | None]:
        """A session for the locations, and a job that `reads` all or some of them, and `writes` so many bytes.

        An embedded one is tuned to that size, and is warmed up if the job will fit or use `models`. The local engine
        gets None.
        """
        if not uses_spark(config.engine):
            for location in filter(None, locations):
                require_local(location)
            with one_thread():
                yield None
            return
        require_spark()
        from rxspark.engine import caching, warming  # they need Spark

        may_be_schema = Path("metastore_db").exists() and any(isinstance(place, Undecided) for place in locations)
        catalog = may_be_schema or any(map(is_catalog_name, locations))
        short = size_within(reads or locations, SHORT_JOB_BYTES - writes)
        with ExitStack() as stack:
            rehearse = stack.enter_context(warming.warming()) if models and would_embed() else None
            # No spinner here: while the JVM starts, this process's own output is diverted to the log.
            self._line("Starting Spark ...", "dim")
            self._spark, self.log_file = stack.enter_context(open_session(config.spark, catalog, short))
            if rehearse:
                rehearse(self._spark)
            with caching.releasing():
                yield self._spark

    def show_running(self, name: str) -> AbstractContextManager[object]:
        if self.console.is_terminal:
            return shown(name, 0, self._count_tasks if self._spark else None)
        self._line(f"{name} ...")
        return nullcontext()

    def _count_tasks(self, progress: Progress) -> None:
        """Those of Spark's running stages. Spark Connect does not tell them."""
        with suppress(Exception):
            assert self._spark
            tracker = self._spark.sparkContext.statusTracker()
            if stages := list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds()))):
                progress.done = sum(stage.numCompletedTasks for stage in stages)
                progress.total = sum(stage.numTasks for stage in stages)

    def show_finished(self, name: str, seconds: float) -> None:
        self._line(f"{name}: {seconds:.1f} s", "dim")

    def show_warning(self, message: str) -> None:
        self._line(f"warning: {message}", "yellow")

    def show_error(self, message: str) -> None:
        self._line(f"error: {message}", "red")

    def _line(self, message: str, style: str = "") -> None:
        stamp = "" if self.console.is_terminal else time.strftime("%H:%M:%S ")
        self.console.print(Text(stamp + message, style))
