"""Each library gives the bytes that the `cryptography` package gives, and refuses what it would."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cpnd.routing.base import Route
from tests.host.forwarder.harness import FAR, HERE, LEFT, RIGHT, Bench
from tests.host.forwarder.packets import address, udp

# The libraries have their own code for each count of blocks up to 16, and for a last part of one.
SIZES = *range(300), 1024, 1351, 1352


@pytest.fixture(params=["ipsec-mb", "openssl"])
def bench(request, closed_later, monkeypatch):
    has_header = Path("/usr/include/intel-ipsec-mb.h").exists() or os.environ.get("CI")
    if request.param == "ipsec-mb" and not (platform.machine() == "x86_64" and has_header):
        pytest.skip("libipsec-mb is not installed")
    monkeypatch.delenv("CPND_CIPHER_LIBRARY", raising=False)
    if request.param == "openssl":
        monkeypatch.setenv("CPND_CIPHER_LIBRARY", "OpenSSL")
    bench = closed_later(Bench())
    assert bench.host.engine.cipher_library == request.param
    return bench


def test_it_seals_and_opens_every_size(bench):
    bench.call("set_route", FAR, 0, Route(((HERE, RIGHT, FAR),)))
    for size in SIZES:
        outgoing = udp(address(HERE, 4), address(FAR, 4), os.urandom(size))
        (sent,) = bench.packets(outgoing).datagrams[RIGHT]
        assert bench.others.opened(FAR, sent) == outgoing
        incoming = udp(address(LEFT, 4), address(HERE, 4), os.urandom(size))
        assert bench.datagrams(bench.others.dumb((LEFT, HERE), incoming)).packets == [incoming]


def test_it_refuses_a_change_to_any_byte(bench):
    packet = udp(address(LEFT, 4), address(HERE, 4), bytes(40))
    for at in range(len(bench.others.dumb((LEFT, HERE), packet))):
        damaged = bytearray(bench.others.dumb((LEFT, HERE), packet))
        damaged[at] ^= 0x80
        output = bench.datagrams(bytes(damaged))
        assert (output.packets, sum(output.drops.values())) == ([], 1)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="libipsec-mb is for x86-64")
@pytest.mark.parametrize(("features", "library"), [("", "ipsec-mb"), (",-xsave", "openssl")])
def test_a_processor_with_avx_and_no_xsave_gets_openssl(features, library):
    if not shutil.which("qemu-x86_64") and not os.environ.get("CI"):
        pytest.skip("qemu-user is not installed")
    use = (
        "from cpnd.host.forwarder.engine import cipher_library as find\n"
        "from cpnd.native.buffer import allocate, buffer_of\n"
        "library = find('aesgcm')\n"
        "library.cipher(bytes(32), True).seal(0, allocate(99), 0, buffer_of(b'abc'), allocate(0))\n"
        "print(library.name)"
    )
    command = "qemu-x86_64", "-cpu", f"Haswell{features}", sys.executable, "-c", use
    unsanitized = os.environ | {"LD_PRELOAD": ""}  # qemu would fill the memory with the shadow
    assert subprocess.check_output(command, text=True, env=unsanitized).strip() == library
