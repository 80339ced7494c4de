import pytest
from hypothesis import HealthCheck, Phase, settings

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
    parser.addoption("--sweep", type=int, default=60, help="random problems in each sweep")


@pytest.fixture
def sweep_size(request):
    return request.config.getoption("--sweep")
