"""One line of progress for long work, on a terminal or in a notebook."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")
Show = Callable[["Progress"], None]

# Work that ends sooner shows nothing.
QUIET_SECONDS = 1.0
TICK_SECONDS = 0.25

_uncounted: ContextVar["Progress | None"] = ContextVar("uncounted", default=None)


@dataclass
class Progress:
    """A stage of the work, and how many of its `total` steps are `done`, if that is known."""

    name: str
    started: float
    done: int = 0
    total: int | None = None

    def __str__(self) -> str:
        steps = f"{self.done} of {self.total}, " if self.total else ""
        return f"{self.name} ... {steps}{time.monotonic() - self.started:.0f} s"


def counted(items: Sequence[Item]) -> Iterator[Item]:
    """Loop over the steps of the stage that is shown. Loops within this one are not counted."""
    progress = _uncounted.get()
    _uncounted.set(None)
    try:
        for done, item in enumerate(items):
            if progress and len(items) > 1:
                progress.done, progress.total = done, len(items)
            yield item
    finally:
        _uncounted.set(progress)


def shown(name: str, quiet_until: float, look: Show | None = None) -> AbstractContextManager[object]:
    """Show a stage while it runs, if somebody is watching. `look` finds out how far it is, where no loop says so."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if os.environ.get("RXSPARK_PROGRESS") == "0":
        return nullcontext()
    if hasattr(shell, "kernel"):
        return _ticking(name, quiet_until, look, _in_notebook)
    return _ticking(name, quiet_until, look, _on_terminal) if sys.stderr and sys.stderr.isatty() else nullcontext()


@contextmanager
def _ticking(
    name: str, quiet_until: float, look: Show | None, display: Callable[[], AbstractContextManager[Show]]
) -> Iterator[None]:
    progress, ended = Progress(name, time.monotonic()), threading.Event()

    def tick(show: Show) -> None:
        while not ended.wait(max(TICK_SECONDS, quiet_until - time.monotonic())):
            if look:
                look(progress)
            show(progress)

    with display() as show:
        token, ticker = _uncounted.set(progress), threading.Thread(target=tick, args=(show,), daemon=True)
        ticker.start()
        try:
            yield
        finally:
            ended.set()
            ticker.join()
            _uncounted.reset(token)


@contextmanager
def _on_terminal() -> Iterator[Show]:
    from rich import progress as bars
    from rich.console import Console

    columns = bars.SpinnerColumn(), bars.TextColumn("{task.description}", markup=False), bars.BarColumn()
    bar = bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("", total=None)

    def show(progress: Progress) -> None:
        bar.update(task, description=str(progress), completed=progress.done, total=progress.total)
        bar.start()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _in_notebook() -> Iterator[Show]:
    """A line that rewrites itself needs no widgets, and so works in Jupyter and on Databricks alike."""
    widths: list[int] = []

    def show(progress: Progress) -> None:
        widths.append(len(line := str(progress)))
        print(f"\r{line:{max(widths)}}", end="", flush=True)

    try:
        yield show
    finally:
        if widths:
            print(f"\r{'':{max(widths)}}\r", end="", flush=True)
