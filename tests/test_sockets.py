import socket
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from rxspark.runtime.sockets import unix_socket_conf

FOLDER = "spark.python.unix.domain.socket.dir"
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the session keeps to TCP")


def test_the_folder_is_private_and_goes_with_the_session(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", "/tmp")
    with unix_socket_conf("local[2]") as conf:
        folder = Path(conf[FOLDER])
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert not folder.exists()


@pytest.mark.parametrize("name", ["x" * 45, "x" * 120, "é"])
def test_a_temporary_folder_that_cannot_hold_sockets_leaves_spark_on_tcp(monkeypatch, name):
    with tempfile.TemporaryDirectory(prefix=name, dir="/tmp") as folder:
        monkeypatch.setattr(tempfile, "tempdir", folder)
        with unix_socket_conf("local[2]") as conf:
            assert conf == {}


def test_workers_on_other_machines_keep_to_tcp():
    with unix_socket_conf("spark://127.0.0.1:7077") as conf:
        assert conf == {}


def test_a_worker_reaches_the_embedded_session_through_a_unix_socket(spark):
    if spark.version < "4.1" or len(tempfile.gettempdir()) > 40:
        pytest.skip("this session has to use TCP")

    def families(_):
        for entry in Path("/proc/self/fd").iterdir():
            if entry.is_socket():
                with socket.socket(fileno=socket.dup(int(entry.name))) as own:
                    yield own.family.name

    assert set(spark.sparkContext.parallelize([0], 1).mapPartitions(families).collect()) == {"AF_UNIX"}
