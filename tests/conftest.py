import pytest
from hypothesis import HealthCheck, settings

from streamlsf import kernels

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.lsf"


@pytest.fixture(params=kernels.native.paths())
def kernel_path(request):
    """Runs the test once for each instruction set of this CPU."""
    kernels.native.use_path(request.param)
    yield request.param
    kernels.native.use_path(kernels.PATH)
