"""The block comes, changes and goes, and no line of the owner's is lost."""

import contextlib
import os
import resource
import socket

import pytest

from cpnd.daemon.client import DaemonError
from cpnd.daemon.hosts import HostsKeeper
from cpnd.names import Host, write_block

OWN = b"127.0.0.1\tlocalhost\r\n# caf\xe9\n\n192.0.2.9 NAS # not rome\n"
PARIS, ROME = (Host(n, n, (a,), True) for n, a in (("paris", "10.77.0.2"), ("rome", "fd77::3")))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "hosts").write_bytes(OWN)
    return tmp_path / "hosts"


def entries(path):
    return [line.decode() for line in path.read_bytes().splitlines() if b".cpn.internal" in line]


def test_the_block_follows_the_table_and_leaves_no_trace(path):
    assert write_block(path, [PARIS, ROME]) and not write_block(path, [PARIS, ROME])
    assert entries(path) == ["10.77.0.2 paris.cpn.internal paris", "fd77::3 rome.cpn.internal rome"]
    write_block(path, [ROME])
    assert entries(path) == ["fd77::3 rome.cpn.internal rome"]
    write_block(path, [])
    assert path.read_bytes() == OWN


@pytest.mark.parametrize("end", [b"# END cpnd\n", b"# END cpnd\r\n", b""])
def test_lines_inside_and_after_the_block_stay_even_if_its_end_is_gone(path, end):
    write_block(path, [PARIS])
    path.write_bytes(path.read_bytes().replace(b"# END cpnd\n", b"::2 in\n" + end + b"::3 after"))
    write_block(path, [ROME])
    assert entries(path) == ["fd77::3 rome.cpn.internal rome"]
    write_block(path, [])
    assert path.read_bytes() == OWN + b"::2 in\n::3 after\n"


def test_names_that_have_a_meaning_keep_it(path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Paris.example.org")
    bad = Host("x", "bank.example.org x", ("10.77.0.6",), True)
    write_block(path, [PARIS, Host("nas", "nas", ("10.77.0.5",), True), bad])
    assert entries(path) == ["10.77.0.2 paris.cpn.internal", "10.77.0.5 nas.cpn.internal"]


def test_a_full_disk_changes_nothing(path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(OWN) + 10, limits[1]))
    try:
        with pytest.raises(OSError):
            write_block(path, [PARIS])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == OWN


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("mishap", ["crash", "append"])
def test_no_line_is_lost_to_a_crash_or_to_another_writer(path, monkeypatch, step, mishap):
    write_block(path, [PARIS])
    path.write_bytes(path.read_bytes() + b"::3 after\n")
    write, calls = os.pwritev, []

    def disturbed(descriptor, buffers, *rest):
        calls.append(None)
        if len(calls) == step and mishap == "crash":
            write(descriptor, [buffers[0][:9]], *rest)
            raise SystemExit
        if len(calls) == step:
            with path.open("ab") as file:
                file.write(b"::4 late\n")
        return write(descriptor, buffers, *rest)

    monkeypatch.setattr(os, "pwritev", disturbed)
    with contextlib.suppress(OSError, SystemExit):
        write_block(path, [PARIS, ROME])
    write_block(path, [PARIS, ROME])
    text = path.read_bytes()
    assert text.startswith(OWN) and b"\n::3 after\n" in text
    assert (b"\n::4 late\n" in text) == (mishap == "append")
    assert text.endswith(b"rome.cpn.internal rome\n# END cpnd\n")


class Daemon:
    hosts = (PARIS,)

    def query(self, topic, unless):
        if self.hosts is None:
            raise DaemonError("no daemon is running here")
        answer = {"hosts": [each._asdict() for each in self.hosts], "digest": str(self.hosts)}
        return {} if unless == answer["digest"] else answer


def test_the_keeper_follows_the_daemon_and_restores_a_file_once_it_is_whole(path):
    keeper = HostsKeeper(daemon := Daemon(), path)
    assert keeper.step() and entries(path) == ["10.77.0.2 paris.cpn.internal paris"]
    daemon.hosts = None
    assert keeper.step() and len(entries(path)) == 1
    daemon.hosts = PARIS, ROME
    assert keeper.step() and keeper.step() and len(entries(path)) == 2
    path.write_bytes(OWN)
    assert keeper.step() and not entries(path)
    assert keeper.step() and len(entries(path)) == 2
