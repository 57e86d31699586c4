import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public networks."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PURC_DATA", default))
    if not folder.is_dir():
        reason = f"no public networks at {folder}; set PURC_DATA"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder.resolve()
