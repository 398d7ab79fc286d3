"""Making calls that mostly wait for Spark at the same time."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TypeVar

Answer = TypeVar("Answer")

_abandoned: ContextVar[Event] = ContextVar("abandoned")


def in_threads(calls: Sequence[Callable[[], Answer]], most: int) -> list[Answer]:
    """After a failure no further call starts, and those under way end before it is raised. Ctrl-C does not wait."""
    pool, token = ThreadPoolExecutor(most, "rxspark"), _abandoned.set(abandoned := Event())
    try:
        futures = [pool.submit(copy_context().run, call) for call in calls]
        done, _ = wait(futures, return_when=FIRST_EXCEPTION)
    finally:
        abandoned.set()
        _abandoned.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)
    pool.shutdown()
    return [future.result() for future in futures if future in done]


def stop_if_abandoned() -> None:
    """For a call of many steps to ask between them."""
    if _abandoned.get(Event()).is_set():
        raise CancelledError
