import gc
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from bayestf.numerics.linalg import blas_threads
from tests.support import rainfall_model, small_model

matplotlib.use("Agg")
# The workers of `pytest -n` have a core each, and how long a call lasts must not change what it prints.
os.environ |= {"LOKY_MAX_CPU_COUNT": "1", "BAYESTF_PROGRESS": "0"}
# With PyMC loaded there are millions of objects, and the collector would spend a tenth of the time on them.
gc.set_threshold(100_000, 20, 20)
settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile(
    "long", max_examples=5_000, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The workers of `pytest -n` have a core each."""
    with blas_threads(0):
        yield


@pytest.fixture(scope="session")
def rainfall_fit():
    return rainfall_model().fit()


@pytest.fixture(scope="session")
def small_fit():
    return small_model().fit()


@pytest.fixture(scope="session")
def small_posterior():
    return small_model().sample(seed=1, progress=False)


@pytest.fixture
def impatient(monkeypatch):
    """Progress is shown at once, and often."""
    monkeypatch.setenv("BAYESTF_PROGRESS", "1")
    monkeypatch.setattr("bayestf.core.progress.PATIENCE", 0)
    monkeypatch.setattr("bayestf.core.progress._BETWEEN_LINES", 0.001)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
