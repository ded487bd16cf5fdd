import os

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Or a result's rounding would depend on how much the tests before it had done.
    os.environ.setdefault("TORCHLEO_FUSED", "0")
    # The test processes inherit this. With more threads than cores, torch's idle ones spin and slow the rest.
    if config.getoption("numprocesses"):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
