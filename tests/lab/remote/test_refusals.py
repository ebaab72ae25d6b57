"""What is refused before a run, and how a host that cannot be used is reported."""

import shlex

import pytest

from cpnd.files import InputError
from cpnlab.networks import sketch
from cpnlab.remote import runner
from cpnlab.remote.hosts import HostError, load_machines
from cpnlab.scenario import Scenario, bind

PAIR = sketch([("a", "b", 0)])
BOTH = 'host = [{node = "a", ssh = "192.0.2.1"}, {node = "B", ssh = "me@192.0.2.2"}]'


def machines(tmp_path, text=BOTH, ssh="false"):
    (path := tmp_path / "hosts.toml").write_text(text)
    return load_machines(path, ssh)


@pytest.mark.parametrize(
    ("typed", "for_ssh", "address"),
    [
        (" me@node-1.example.org ", "me@node-1.example.org", "node-1.example.org"),
        ("root@192.0.2.1:2222", "ssh://root@192.0.2.1:2222", "192.0.2.1"),
        ("root@[2001:db8::1]", "root@2001:db8::1", "2001:db8::1"),
        ("[2001:db8::1]:22", "ssh://[2001:db8::1]:22", "2001:db8::1"),
        ("2001:db8::1", "2001:db8::1", "2001:db8::1"),
    ],
)
def test_each_way_to_write_a_login(tmp_path, typed, for_ssh, address):
    (host,) = machines(tmp_path, f'[[host]]\nnode = "a"\nssh = "{typed}"').hosts
    assert (host.ssh, host.ssh_host) == (for_ssh, address)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[host]]\nnode = "a"\nssh = "-p 22 a"', "hosts.toml.*3.*options go in --ssh"),
        ('[[host]]\nnode = "a"', "ssh.*missing"),
        (BOTH.replace('"B"', '"d"'), "no ..host.. has node = 'b'; the network has no 'd'"),
        (BOTH.replace('"B"', '"A"'), "'a' has a host already"),
        (BOTH.replace("}]", ', towards = {z = "10.0.0.1"}}]'), "towards.*node = 'z'"),
    ],
)
def test_a_bad_hosts_file(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        machines(tmp_path, text).for_network(PAIR)


@pytest.mark.parametrize(
    ("flow", "event", "message"),
    [
        ({"protocol": "tcp"}, {"rate_mbps": 1000}, "a – b is to carry 1000 Mbit/s"),
        ({"outside": True}, {"state": "down"}, "outside"),
    ],
)
def test_what_a_host_cannot_make_is_refused_before_any_login(tmp_path, flow, event, message):
    tables = {"flow": [{"from": "a", "to": "b", **flow}], "event": [{"link": ("a", "b"), **event}]}
    with pytest.raises(InputError, match=message):
        runner.run(*bind(Scenario.model_validate(tables), PAIR), machines(tmp_path))


@pytest.mark.parametrize(
    ("ssh", "message"),
    [
        ("echo 'ssh: No route to host' >&2; exit 255", "cannot start a node there: ssh: No route"),
        ("echo Welcome; echo cpnd 0.1.0", "it has version 0.1.0 of cpnd"),
        ("echo 'sh: cpnd: not found' >&2; exit 127", "install cpnd"),
    ],
)
def test_a_host_that_cannot_be_used_is_named(tmp_path, ssh, message):
    with pytest.raises(HostError, match=rf"host [ab] \(.*192.0.2.[12]\): {message}"):
        runner.run(Scenario(), PAIR, machines(tmp_path, ssh=shlex.join(["sh", "-c", ssh])))
