import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """As within a run. Many tests call a method's parts, on matrices too small for threads."""
    with threadpool_limits(1):
        yield
