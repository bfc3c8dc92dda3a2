import os
import shutil

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of server processes would compile the source

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.deployment import Deployment

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def served(tmp_path_factory):
    """A server with two workers, shared by the tests that break nothing."""
    with Deployment(tmp_path_factory.mktemp("served"), workers=2) as deployment:
        yield deployment


@pytest.fixture
def deploy(tmp_path):
    """Starts servers of the test's own, with the settings given."""
    started = []

    def start(**settings):
        started.append(Deployment(tmp_path / f"server-{len(started)}", **settings))
        return started[-1].start()

    yield start
    for deployment in started:
        if deployment.process.poll() is None:  # an orderly stop takes over a second, and has tests of its own
            deployment.kill_everything()


@pytest.fixture(scope="session")
def system_tool():
    def find(*names):
        if not (path := next(filter(None, map(shutil.which, names)), None)):
            (pytest.fail if os.environ.get("REQUIRE_SYSTEM_TOOLS") else pytest.skip)(f"{names[0]} is not installed")
        return path

    return find
