import gc
import os

import pytest
from hypothesis import HealthCheck, Phase, settings

# OpenBLAS's idle threads spin for a tenth of a second after every call, on the cores that the
# other workers need. This, read when NumPy is imported, puts them to sleep and keeps their number.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

_common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=40, derandomize=True, **_common)
# Shrinking one failure can take minutes. To shrink it, replay its blob.
settings.register_profile(
    "long",
    max_examples=6000,
    derandomize=False,
    print_blob=True,
    phases=[Phase.generate],
    **_common,
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--sweep", type=int, default=400, help="random problems in all the sweeps")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What importing makes is never garbage, so spare the collector from searching it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def sweep(request):
    """The seeds of a test that has this share of the random problems."""
    total = request.config.getoption("--sweep")
    return lambda share, start=0: range(start, start + round(share * total))
