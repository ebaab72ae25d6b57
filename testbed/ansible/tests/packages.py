"""Debian packages, each built on a host that starts with nothing but make, and then kept."""

import hashlib
import shutil
import tempfile
from pathlib import Path

from containers import Server, copy_checkout, set_version
from image import ADMIN, CACHE, CHECKOUT

from cpnlab.netns.namespace import run_command

APT = "sudo DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends"
LAST_RELEASE = "8d65aaf"
PACKAGED = "cpnd", "testbed/cpnlab", "deb", "systemd", "pyproject.toml", "setup.py"


def typed(host, line, stdin=""):
    """A line as a user types it, who may use sudo."""
    return host.run("runuser", "--login", ADMIN, "--command", line, stdin=stdin)


def build_packages(site):
    """This version, and then a later one."""
    for version in None, "99.0":
        with tempfile.TemporaryDirectory() as folder:
            copy_checkout(source := Path(folder, "cpnd"))
            if version:
                set_version(source, version)
            package = _built(site, source, version or "this")
        yield package


def last_release(site):
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.tar")
        git = "git", "-c", f"safe.directory={CHECKOUT}", "-C", CHECKOUT
        run_command(*git, "archive", "--prefix=cpnd/", "--output", archive, LAST_RELEASE)
        run_command("tar", "-xf", archive, "-C", folder)
        return _built(site, Path(folder, "cpnd"), LAST_RELEASE)


def _built(site, source, name):
    digest = hashlib.sha256()
    for top in (source / each for each in PACKAGED):
        for file in filter(Path.is_file, sorted([top, *top.rglob("*")])):
            digest.update(bytes(file.relative_to(source)) + file.read_bytes())
    folder = CACHE / "packages" / name / digest.hexdigest()
    if not any(folder.glob("*.deb")):
        if not hasattr(site, "builder"):
            site.builder = Server(site, "builder", 9)
            site.builder.wait_for_login()
            typed(site.builder, f"{APT} install make")
        shutil.copytree(source, checkout := site.builder.root / "home" / ADMIN / name)
        typed(site.builder, f"sudo chown -R {ADMIN} {name} && make -C {name} deb")
        shutil.rmtree(folder.parent, ignore_errors=True)
        folder.mkdir(parents=True)
        shutil.copy(next(checkout.glob("dist/cpnd_*.deb")), folder)
    return shutil.copy(next(folder.glob("*.deb")), site.directory)
