import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    """As on the executors. The matrices here are too small for more threads to help."""
    import sklearn.ensemble  # noqa: F401  (loads SciPy's BLAS and OpenMP, so that the limit reaches them)

    with threadpool_limits(1):
        yield
