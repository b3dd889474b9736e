from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from streamlsf import kernels, policy
from streamlsf.calibration import sampling

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Unless a test chooses otherwise, each commit does all that is due, so that nothing depends on the machine.
policy.current = replace(policy.current, help_seconds=1e6, background_cores=2**30, least_scale=0.5)
product_generator = sampling.generator


def pytest_addoption(parser):
    parser.addoption("--filter-seed", type=int, default=0, help="for the filters of plans without a seed")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Makes the draws of filters and trials repeatable. A hook, as that also runs before shared fixtures."""
    source = np.random.default_rng(item.config.getoption("filter_seed"))

    def generator(generation, *stream):
        return source.spawn(1)[0] if generation.plan.seed is None else product_generator(generation, *stream)

    sampling.generator = generator


@pytest.fixture
def unseeded(monkeypatch):
    monkeypatch.setattr(sampling, "generator", product_generator)


@pytest.fixture
def set_policy(monkeypatch):
    """Changes fields of the policy for this test."""
    return lambda **fields: monkeypatch.setattr(policy, "current", replace(policy.current, **fields))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.lsf"


@pytest.fixture(params=kernels.native.paths())
def kernel_path(request):
    """Runs the test once for each instruction set of this CPU."""
    kernels.native.use_path(request.param)
    yield request.param
    kernels.native.use_path(kernels.PATH)


@pytest.fixture(params=["cosine", "dot", "euclidean"])
def metric(request):
    return request.param
