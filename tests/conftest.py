import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    # The test processes inherit this. With more threads than cores, torch's idle ones spin and slow the rest.
    if config.getoption("numprocesses"):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Tests that share a slow fixture go to one process, so that it is made once.
    for item in items:
        for name in {"finished", "trained"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(name))
