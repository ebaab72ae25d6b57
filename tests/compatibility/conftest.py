import os

import pytest

from cpnlab.releases import built_release, is_in_history


@pytest.fixture(scope="session")
def release():
    if not is_in_history() and not os.environ.get("CI"):
        pytest.skip("release 1 is built from the repository's history, which this copy lacks")
    return built_release()
