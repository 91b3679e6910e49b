import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Seeded and quick by default; SKDIFFREG_EXAMPLES asks for a longer search.
settings.register_profile(
    "seeded",
    max_examples=int(os.environ.get("SKDIFFREG_EXAMPLES", "40")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _allow_the_array_api_check(request, monkeypatch):
    if "array_api" in request.node.name:
        monkeypatch.setenv("SCIPY_ARRAY_API", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public real data."""
    if "SKDIFFREG_DATA" not in os.environ:
        pytest.skip("SKDIFFREG_DATA does not name a folder of real data")
    return Path(os.environ["SKDIFFREG_DATA"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)
