"""An earlier release, built from the repository's history, to test today's against."""

import fcntl
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cpnlab.netns.namespace import run_command
from cpnlab.netns.process import LabError, find_tool

LAST_RELEASE = "8d65aaf8bbafe66b6a63192baa5983f789d62f9f"
FETCH_TIMEOUT_S, BUILD_TIMEOUT_S = 60, 600
_CHECKOUT = Path(__file__).resolve().parents[2]
_RELEASES = _CHECKOUT / "build" / "releases"
# Root may run a user's checkout, whose code it then trusts already.
_GIT = "git", "-c", f"safe.directory={_CHECKOUT}", "-C", _CHECKOUT


@dataclass(frozen=True)
class Release:
    """It runs on this installation's Python and libraries."""

    folder: Path

    @property
    def source(self) -> Path:
        return self.folder / "source"

    @property
    def packages(self) -> Path:
        return self.folder / "packages"

    def python(self) -> list[str]:
        return ["env", f"PYTHONPATH={self.packages}", sys.executable, "-P"]

    def program(self, name: str) -> list[str]:
        return [*self.python(), str(self.packages / "bin" / name)]


def is_in_history(commit: str = LAST_RELEASE) -> bool:
    """False in a shallow clone, and where cpnlab was installed from a wheel."""
    look_up = *_GIT, "cat-file", "-e", commit
    return bool(find_tool("git")) and not run_command(*look_up, check=False).returncode


def fetch_if_missing(commit: str = LAST_RELEASE) -> None:
    """A shallow clone gets this one commit from its origin. Raises LabError if it cannot."""
    if is_in_history(commit):
        return
    if run_command(*_GIT, "rev-parse", "--is-shallow-repository").stdout.strip() != "true":
        raise LabError(f"commit {commit[:7]} is not in this repository's history")
    with _turn(commit):
        fetch = "fetch", "--quiet", "--depth=1", "origin", commit
        run_command(*_GIT, *fetch, timeout_s=FETCH_TIMEOUT_S)


def built_release(commit: str = LAST_RELEASE) -> Release:
    """The first call builds it, under build/ of the checkout."""
    if not is_in_history(commit):
        raise LabError(f"commit {commit[:7]} is needed: run this from a clone with its history")
    release = Release(_RELEASES / commit[:7])
    finished = release.folder / "finished"
    with _turn(commit):
        if not finished.exists():
            _build(commit, release)
            finished.touch()
    return release


@contextmanager
def _turn(commit: str) -> Iterator[None]:
    """Tests run side by side, and several may want the release at once."""
    _RELEASES.mkdir(parents=True, exist_ok=True)
    with (_RELEASES / f"{commit[:7]}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def unpack(commit: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    run_command(*_GIT, "archive", "--output", archive := folder / "source.tar", commit)
    run_command("tar", "-xf", archive, "-C", folder)
    archive.unlink()


def _build(commit: str, release: Release) -> None:
    shutil.rmtree(release.folder, ignore_errors=True)
    unpack(commit, release.source)
    install = "-m", "pip", "install", "--no-deps", "--target", release.packages, release.source
    run_command(sys.executable, *install, timeout_s=BUILD_TIMEOUT_S)
    if not any(release.packages.glob("cpnd/host/forwarder/_native*.so")):
        raise LabError(f"the engine of {commit[:7]} did not compile; it needs gcc and libssl-dev")
