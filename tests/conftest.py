import pytest
from hypothesis import settings
from processes import BIN, main_job, prescribed, succeed
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """As on the executors. The matrices here are too small for more threads to help."""
    import sklearn.ensemble  # noqa: F401  (loads SciPy's BLAS and OpenMP, so that the limit reaches them)

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def locally(tmp_path_factory):
    """The main job's prescriptions on the embedded session."""
    folder = tmp_path_factory.mktemp("local")
    succeed(BIN / "rxspark", "run", *main_job(folder))
    return prescribed(folder / "out")
