"""The cpnd-cre program, its file and its flags, with stand-ins for switches on loopback."""

import contextlib
import os
import socket
import ssl
import struct

import pytest

from cpnd.daemon.client import Client
from cpnd.files import InputError
from cpnd.sdn.main import listen_address
from cpnd.sdn.settings import load_settings
from cpnlab.netns import Process, program, wait_until
from tests.sdn.certificates import make_tls
from tests.sdn.openflow import join, message


@contextlib.contextmanager
def controller(directory, *options):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    (directory / "cre.toml").touch()
    files = "--socket", directory / "cre.sock", "--config", directory / "cre.toml"
    command = [*program("cpnd-cre"), "--listen", str(port), *files, *options]
    process = Process(command, directory / "log", {})
    try:
        wait_until(lambda: "listening on 127.0.0.1" in process.output(), "cpnd-cre", 60)
        with Client(directory / "cre.sock") as client:
            yield process, client, lambda: socket.create_connection(("127.0.0.1", port), 10)
        assert process.stop() == 0
        assert "Traceback" not in process.output()
    finally:
        process.kill()


def await_switches(client, names):
    def agree():
        return [switch["name"] for switch in client.query("topology")["switches"]] == names

    wait_until(agree, f"the switches to be {names}")


def test_a_switch_that_sends_nonsense_is_dropped_and_the_others_stay(tmp_path):
    with controller(tmp_path) as (process, client, dial), dial() as good, dial() as bad:
        join(good, 1, "good")
        join(bad, 2, "bad")
        await_switches(client, ["good", "bad"])
        bad.sendall(message(19, struct.pack("!HH4x", 1, 0) + bytes(56)))
        await_switches(client, ["good"])
        assert "impossible length" in process.output()
        with dial() as again:
            join(again, 1, "again")
            await_switches(client, ["again"])


@pytest.mark.root
def test_without_tls_only_the_users_that_are_allowed_get_in(tmp_path):
    def dial_as(user):
        os.seteuid(user)
        try:
            return dial()
        finally:
            os.seteuid(0)

    with controller(tmp_path, "--allow", "60001,192.0.2.0/24") as (process, client, dial):
        with pytest.raises((OSError, struct.error)), dial_as(60002) as sock:
            join(sock, 2, "stranger")
        with dial_as(60001) as sock:
            join(sock, 1, "s1")
            await_switches(client, ["s1"])
        assert "--allow 60002" in process.output()


def test_with_tls_only_switches_with_a_signed_certificate_get_in(tmp_path):
    ours, other = make_tls(tmp_path), make_tls(tmp_path, "other")
    flags = "--tls-cert", ours.certificate, "--tls-key", ours.key, "--tls-ca", ours.authority

    def secured(sock, own):
        context = ssl.create_default_context(cafile=ours.authority)
        context.check_hostname = False
        if own:
            context.load_cert_chain(own.certificate, own.key)
        return context.wrap_socket(sock)

    with controller(tmp_path, *flags) as (_, client, dial):
        for stranger in (None, other):
            with pytest.raises((OSError, struct.error)), secured(dial(), stranger) as sock:
                join(sock, 2, "stranger")
        with secured(dial(), ours) as sock:
            join(sock, 1, "s1")
            await_switches(client, ["s1"])


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("6633", ("127.0.0.1", 6633)),
        (":6633", ("127.0.0.1", 6633)),
        ("192.0.2.1", ("192.0.2.1", 6653)),
        ("[::1]:7", ("::1", 7)),
        ("::1", ("::1", 6653)),
    ],
)
def test_listen_addresses(text, address):
    assert listen_address(text) == address


@pytest.mark.parametrize("text", ["0", "70000", "host:1", "1.2.3", "1.2.3.4:x"])
def test_bad_listen_addresses(text):
    with pytest.raises(InputError, match="--listen"):
        listen_address(text)


def test_a_network_file_will_do(tmp_path):
    (file := tmp_path / "network.toml").write_text(
        'routing = "cpn"\n[[node]]\nid = 1\nname = "london"\n'
        '[[switch]]\nname = "paris"\ndatapath_id = "00:00:00:00:00:00:AB:10"\n'
        '[[link]]\nbetween = ["london", "paris"]\n'
        '[[class]]\nname = "voice"\ngoal = "jitter"\ndscp = [46]\navoid_nodes = ["London"]\n',
        encoding="utf-16",
    )
    assert load_settings(file).switch_names == {1: "london", 0xAB10: "paris"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cre]\nhold = 1", "line 2.*did you mean 'hold_s'"),
        ("[cre]\ninterval_s = 0", "interval_s"),
        ('[[class]]\nname = "x"\ngoal = "speed"', "unknown goal"),
        ('[[class]]\nname = "x"\ncopies = 2', "line 3.*second copy"),
        ('[[class]]\nname = "x"\navoid_nodes = ["s9"]', r"no \[\[switch\]\] is named 's9'"),
        ('[[node]]\nname = "s9"\n[[class]]\nname = "x"\navoid_nodes = ["s9"]', "named 's9'"),
        ('[[switch]]\nname = "x"\ndatapath_id = "xyz"', "not a datapath id"),
        ('[[switch]]\nname = "x"\ndatapath_id = 1\n' * 2, r"x is already in \[\[switch\]\] 1"),
    ],
)
def test_bad_files_are_refused_with_their_place(tmp_path, text, message):
    (file := tmp_path / "cre.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_settings(file)
