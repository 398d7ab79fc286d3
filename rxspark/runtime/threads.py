"""Making calls that mostly wait for Spark at the same time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import TypeVar

Answer = TypeVar("Answer")


def in_threads(calls: Sequence[Callable[[], Answer]], most: int) -> list[Answer]:
    """After a failure, the other calls end before it is raised. Ctrl-C does not wait for them."""
    pool = ThreadPoolExecutor(most, "rxspark")
    try:
        futures = [pool.submit(copy_context().run, call) for call in calls]
        wait(futures)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return [future.result() for future in futures]
