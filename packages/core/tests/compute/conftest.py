import cellxr
import dask
import pytest


@pytest.fixture(autouse=True)
def _small_blocks():
    """Even a tiny matrix takes several blocks."""
    with cellxr.set_options(memory_budget=8 * 600), dask.config.set(scheduler="synchronous"):
        yield
