"""Unix sockets between an embedded session's JVM and its Python workers.

Over TCP, a task that both reads and writes much can stall for ever: Linux may drop data once the worker's receive
buffer is full, and the other direction then stops too. Spark before 4.1 ignores these settings.
"""

import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Spark refuses a longer path for the folder.
MAX_FOLDER_LENGTH = 61


@contextmanager
def unix_socket_conf(master: str) -> Iterator[dict[str, str]]:
    """Spark's settings, or none where they would not work. It asks for no secret there, so the folder is private."""
    with tempfile.TemporaryDirectory(prefix="rxspark-", ignore_cleanup_errors=True) as folder:
        conf = {"spark.python.unix.domain.socket.enabled": "true", "spark.python.unix.domain.socket.dir": folder}
        yield conf if sys.platform == "linux" and master.startswith("local") and _holds_sockets(folder) else {}


def _holds_sockets(folder: str) -> bool:
    try:
        with socket.socket(socket.AF_UNIX) as probe:
            probe.bind(str(Path(folder) / "probe"))
    except OSError:
        return False
    return folder.isascii() and len(folder) <= MAX_FOLDER_LENGTH
