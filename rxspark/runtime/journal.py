"""What a run has to say while it works: its stages, their times, and warnings."""

import logging
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import takewhile

from rxspark.errors import RxSparkWarning
from rxspark.runtime import progress

log = logging.getLogger("rxspark")


class Journal:
    """Keeps timings and warnings for the `runs` table, and passes them to `logging` and `warnings`."""

    def __init__(self) -> None:
        self.timings: dict[str, float] = {}
        self.warnings: list[str] = []
        self._quiet_until = time.monotonic() + progress.QUIET_SECONDS

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        with self.show_running(name):
            yield
        seconds = time.perf_counter() - start
        self.timings[name] = round(self.timings.get(name, 0) + seconds, 2)
        self.show_finished(name, seconds)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.show_warning(message)

    def show_running(self, name: str) -> AbstractContextManager[object]:
        log.info("%s ...", name)
        return progress.shown(name, self._quiet_until)

    def show_finished(self, name: str, seconds: float) -> None:
        log.info("%s took %.1f s", name, seconds)

    def show_warning(self, message: str) -> None:
        """The warning points at the user's own call."""
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
        internal = takewhile(lambda name: name.partition(".")[0] in ("rxspark", "contextlib"), modules)
        warnings.warn(message, RxSparkWarning, stacklevel=1 + len(list(internal)))


class SilentJournal(Journal):
    """For the many fits within an evaluation, whose stages and warnings would only repeat the whole table's."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield

    def show_warning(self, message: str) -> None:
        pass
