"""Ending in good order on Ctrl-C, or on a scheduler's SIGTERM."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Take SIGTERM like Ctrl-C, unless the host program handles it."""
    unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handling([signal.SIGTERM] if unhandled else [], signal.default_int_handler):
        yield


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Let this block finish before either signal takes effect."""
    received: list[int] = []
    with _handling([signal.SIGINT, signal.SIGTERM], lambda number, _: received.append(number)):
        yield
    if received:
        signal.raise_signal(received[0])


def was_interrupted(error: BaseException | None) -> bool:
    """py4j turns a Ctrl-C during a call into errors of its own."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or was_interrupted(error.__context__))


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, Any], object]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()  # no other may set handlers
    earlier = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
