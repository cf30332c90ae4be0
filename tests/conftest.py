import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = [
    "tests.support.llm",
    "tests.support.node",
    "tests.support.shared_aggregator",
]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("LDP_AIMD_DATA")
    if not folder:
        pytest.skip("LDP_AIMD_DATA does not name the public data's folder (see docs/development.md)")
    return Path(folder)
