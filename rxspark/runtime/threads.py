"""Threads: several for calls that are independent, and one within each for arithmetic."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import ContextVar, copy_context
from importlib import import_module
from threading import Event
from typing import TypeVar

import threadpoolctl

from rxspark.runtime.progress import counted

Answer = TypeVar("Answer")

_abandoned: ContextVar[Event] = ContextVar("abandoned")


def in_threads(calls: Sequence[Callable[[], Answer]], max_threads: int) -> list[Answer]:
    """After a failure no further call starts, and those under way end before it is raised. Ctrl-C does not wait."""
    pool, token = ThreadPoolExecutor(max_threads, "rxspark"), _abandoned.set(abandoned := Event())
    failures: list[Exception] = []

    def attempt(call: Callable[[], Answer]) -> Answer:
        try:
            stop_if_abandoned()
            return call()
        except Exception as error:
            failures.append(error)
            abandoned.set()
            raise

    try:
        futures = [pool.submit(copy_context().run, attempt, call) for call in calls]
        for future in counted(futures):
            wait([future])
    finally:
        abandoned.set()
        _abandoned.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)
    if failures:
        raise failures[0]
    return [future.result() for future in futures]


def one_thread() -> AbstractContextManager[object]:
    """Let BLAS use one thread, as it does on the executors, so that a machine's cores cannot change the rounding.

    The limit reaches only libraries that are loaded, and SciPy has a BLAS of its own.
    """
    import_module("scipy.linalg")
    # Before version 3, threadpoolctl prints a trace for each OpenBLAS that it does not know, and goes on.
    hook = sys.unraisablehook
    sys.unraisablehook = (lambda _: None) if threadpoolctl.__version__.startswith("2.") else hook
    try:
        return threadpoolctl.threadpool_limits(1)
    finally:
        sys.unraisablehook = hook


def stop_if_abandoned() -> None:
    """For a call of many steps to ask between them."""
    if _abandoned.get(Event()).is_set():
        raise CancelledError
