import sys

import pytest

from cpnlab.netns import LabError
from tests.compatibility.releases import (
    LAST_RELEASE,
    Release,
    built_release,
    fetch_if_missing,
    unpack,
)

FIRST_RELEASE = "6ce41252c36c64a905579e798121a56ecde3c92a"


class Unbuilt(Release):
    """It can read and write files, and needs no compiler for that."""

    def python(self):
        return ["env", f"PYTHONPATH={self.source}:{self.source}/testbed", sys.executable, "-P"]

    def program(self, name):
        module = {"cpnctl": "cpnd.ctl.main", "cpnlab": "cpnlab.main"}[name]
        return [*self.python(), "-c", f"from {module} import main; main()"]


def fetch(commit):
    try:
        fetch_if_missing(commit)
    except LabError as error:
        pytest.skip(f"releases come from the repository's history, which is missing: {error}")


@pytest.fixture(scope="session")
def release():
    fetch(LAST_RELEASE)
    return built_release()


@pytest.fixture(scope="session")
def first_release(tmp_path_factory):
    fetch(FIRST_RELEASE)
    unbuilt = Unbuilt(tmp_path_factory.mktemp("first-release"))
    unpack(FIRST_RELEASE, unbuilt.source)
    return unbuilt


@pytest.fixture(params=["first_release", "release"])
def any_release(request):
    return request.getfixturevalue(request.param)
