import pytest

from cpnlab.netns import LabError
from cpnlab.releases import built_release, fetch_if_missing


@pytest.fixture(scope="session")
def release():
    try:
        fetch_if_missing()
    except LabError as error:
        pytest.skip(f"release 1 is built from the repository's history, which is missing: {error}")
    return built_release()
