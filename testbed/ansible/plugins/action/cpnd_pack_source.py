"""Packs what `make install` needs from this checkout, and names the version by its contents."""

import hashlib
import tarfile
import tempfile
from pathlib import Path

from ansible import constants
from ansible.plugins.action import ActionBase

SOURCES = (
    "LICENSE",
    "MANIFEST.in",
    "README.md",
    "pyproject.toml",
    "setup.py",
    "cpnd",
    "etc/network.toml",
    "systemd",
    "testbed/cpnlab",
)
# Only these leave the folders above, so that a stray key or a local build never does.
SUFFIXES = {
    *(".pxd", ".py", ".pyi", ".pyx", ".typed"),
    *(".css", ".html", ".js", ".lua", ".toml"),
    *(".service", ".sh", ".sysusers"),
}


class ActionModule(ActionBase):
    _requires_connection = False

    def run(self, tmp=None, task_vars=None):
        root = Path(self._task.args["checkout"]).resolve()
        digest = hashlib.sha256()
        # Ansible removes its temporary folder when it ends.
        archive = Path(tempfile.mkdtemp(dir=constants.DEFAULT_LOCAL_TMP), "cpnd.tar")
        with tarfile.open(archive, "w", dereference=True) as tar:
            for path in _source_files(root):
                name = str(path.relative_to(root))
                tar.add(path, name, filter=_owned_by_root)
                digest.update(name.encode() + hashlib.sha256(path.read_bytes()).digest())
        return {"changed": False, "archive": str(archive), "digest": digest.hexdigest()}


def _source_files(root: Path) -> list[Path]:
    files = []
    for source in (root / name for name in SOURCES):
        inside = (path for path in source.rglob("*") if path.suffix in SUFFIXES)
        files += sorted(inside) if source.is_dir() else [source]
    return files


def _owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid = member.gid = 0
    member.uname = member.gname = "root"
    member.mode = 0o755 if member.name.endswith(".sh") else 0o644
    return member
