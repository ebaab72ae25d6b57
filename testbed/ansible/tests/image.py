"""A bare Debian server, with local mirrors of what `make install` fetches.

The containers have no route out, yet apt and pip run in them just as on a real host.
"""

import hashlib
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[3]
CACHE = Path("/var/cache/cpnd-test-deploy")
SUITE, PYTHON = "bookworm", "3.11"
COMPILED = CACHE / "compiled"  # a run builds the same code eight times, so servers share a ccache
INSTALLED = (
    *("ccache", "dbus", "iproute2", "iputils-ping", "openssh-server", "python3", "sudo"),
    "systemd",
)
MIRRORED = (
    *("bash-completion", "dpkg-dev", "gcc", "git", "libc6-dev", "libssl-dev", "make", "man-db"),
    *("iptables", "nftables", "python3-dev", "python3-venv"),
    *(["libipsec-mb-dev"] if platform.machine() == "x86_64" else []),
)
WHEEL_PLATFORMS = ("manylinux2014", "manylinux_2_28", "manylinux_2_34")
ADMIN = "admin"


def server_image() -> Path:
    """The root folder. Its Debian is built again when this file changes, and not for a library."""
    root, finished = CACHE / "root", CACHE / hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
    if not finished.exists():
        print(f"\nBuilding a Debian {SUITE} image in {CACHE}")
        shutil.rmtree(CACHE, ignore_errors=True)
        root.mkdir(parents=True)
        _run("debootstrap", "--variant=minbase", f"--include={','.join(INSTALLED)}", SUITE, root)
        _mirror_packages(root)
        _make_server(root)
        finished.touch()
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    libraries = project["project"]["dependencies"] + project["build-system"]["requires"]
    if finished.read_text() != str(libraries):
        _mirror_wheels(root, libraries)
        finished.write_text(str(libraries))
    return root


def _mirror_packages(root: Path) -> None:
    apt = ("chroot", root, "apt-get", "-qq", "-y")
    _run(*apt, "clean")
    _run(*apt, "update")
    _run(*apt, "--download-only", "--no-install-recommends", "install", *MIRRORED)
    mirror = root / "srv/debian"
    mirror.mkdir()
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        package.rename(mirror / package.name.replace("%3a", "_"))
    (mirror / "Packages").write_text(_run("dpkg-scanpackages", ".", cwd=mirror))
    (root / "etc/apt/sources.list").write_text("deb [trusted=yes] file:/srv/debian ./\n")
    _run(*apt, "update")
    _run(*apt, "clean")


def _mirror_wheels(root: Path, libraries: list[str]) -> None:
    _run(
        *(sys.executable, "-m", "pip", "download", "--dest", root / "srv/wheels"),
        *("--only-binary=:all:", "--python-version", PYTHON),
        *(f"--platform={each}_{platform.machine()}" for each in WHEEL_PLATFORMS),
        *libraries,
    )
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /srv/wheels\n")


def _make_server(root: Path) -> None:
    _run("chroot", root, "useradd", "--create-home", "--password", "*", ADMIN)
    (root / "etc/sudoers.d" / ADMIN).write_text(f"{ADMIN} ALL=(ALL) NOPASSWD: ALL\n")
    (root / "etc/resolv.conf").write_text("")
    (root / "etc/machine-id").write_text("")
    COMPILED.mkdir()
    COMPILED.chmod(0o777)
    settings = "cache_dir = /srv/compiled", "umask = 0", "max_size = 1G", "compiler_check = content"
    (root / "etc/ccache.conf").write_text("\n".join(settings))
    (root / f"usr/local/bin/{platform.machine()}-linux-gnu-gcc").symlink_to("/usr/bin/ccache")
    # nspawn makes the device with mode 0600, where udev on a real host gives 0666.
    (root / "etc/tmpfiles.d/tun.conf").write_text("z /dev/net/tun 0666\n")


def _run(*arguments: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(arguments, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, f"{arguments}: {done.stdout[-2000:]}{done.stderr[-2000:]}"
    return done.stdout
