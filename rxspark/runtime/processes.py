"""Worker processes, for long calls that spend much of their time in Python and so would take turns in threads."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rxspark.runtime.machine import memory_bytes
from rxspark.runtime.threads import one_thread

Answer = TypeVar("Answer")

WORKER_BYTES = 3 << 29


def in_processes(calls: Iterable[Callable[[], Answer]], cores: int) -> Iterator[Answer]:
    """The calls are taken a few at a time. They go through a pipe and never to disk.

    The workers are started afresh, not forked, and wait a few minutes for further work.
    """
    from joblib import Parallel, delayed

    workers = max(1, min(cores, memory_bytes() // WORKER_BYTES))
    parallel = Parallel(
        workers, "loky", return_as="generator", max_nbytes=None, batch_size=1, pre_dispatch="n_jobs + 1"
    )
    return iter(parallel(map(delayed(_call), calls)))


def _call(call: Callable[[], Answer]) -> Answer:
    with one_thread():
        return call()
