"""The commands of membership, on real daemons in namespaces."""

import json
import os
import shutil
import signal
import socket
import time

import pytest

from cpnd.daemon.client import Client, DaemonError
from cpnd.membership.protocol.tokens import parse_token
from cpnlab.netns import Rig
from tests.daemon.sites import PATIENCE_S, Site, eventually, firewall, start_all
from tests.membership.hosts import Member, cpnctl

pytestmark = pytest.mark.root

NOBODY = 65534
VOICE = '\n[[class]]\nname = "voice"\ngoal = "delay"\ndscp = [46]\n'


@pytest.fixture
def site():
    with Rig() as rig:
        yield Site(rig)


def members(site, *names):
    return [Member(host) for host in site.hosts(names)]


def test_the_life_of_a_network(site):
    london, paris, laptop = members(site, "london", "paris", "laptop")
    rule = f"ip saddr {laptop.host.end.address} masquerade random"
    firewall(site.router, "postrouting", rule, "nat")
    london.create()
    tokens = london.invite(paris), london.invite(laptop, listens=False)
    for each, token in zip((paris, laptop), tokens, strict=True):  # at once, they share a version
        assert each.join(token).code == 0
    paris.start()
    laptop.start().await_contact(paris)
    assert laptop.versions() == {"london": 3, "paris": 3, "laptop": 3}
    files = [each for each in london.state.rglob("*") if each.is_file()]
    private_key = (laptop.state / "private.key").read_text().split()[-1].encode()
    assert not any(private_key in each.read_bytes() for each in files)
    for command in ("invite", "rome"), ("remove", "laptop"), ("publish", paris.edited(str)):
        assert "lacks the administrator's key" in paris.attempt(*command).err

    assert "gaol" in london.attempt("publish", london.edited(lambda text: text + "gaol = 1")).err
    no_laptop = london.edited(
        lambda text: text.replace(laptop.status()["public_key"], "B" * 43 + "=")
    )
    assert "laptop is cut off" in london.attempt("publish", no_laptop, "--dry-run").err
    assert "4 runs on 3 of 3" in london.do("publish", london.edited(lambda text: text + VOICE))
    assert laptop.host.query("directory")["classes"][0]["name"] == "voice"

    # The key moves to paris, which goes on without london, and makes a change that needs restarts.
    shutil.move(london.state / "admin.key", paris.state)
    london.host.process.stop()
    paris.do("publish", paris.edited(lambda text: 'cipher = "chachapoly"\n' + text))
    for each in laptop, london.start():
        each.await_version(5)
        assert each.status()["cipher"] == "chachapoly"
    laptop.await_contact(london)

    with_laptop = paris.edited(str)
    assert "6 runs on 2 of 2" in paris.do("remove", "laptop")
    assert not any(laptop.host.reaches(address) for address in ("10.77.0.1", "10.77.0.2"))
    assert [link["peer"] for link in london.host.links()] == ["paris"]
    eventually(lambda: "removed this host" in str(laptop.status()["problems"]))

    # london issued the laptop's token, and had no part in the removal.
    shutil.move(paris.state / "admin.key", london.state)
    assert "removed since" in laptop.join(tokens[1]).err
    assert "changes nothing" in london.do("publish", with_laptop, "--yes")
    with_laptop.write_text(with_laptop.read_text().partition("\n")[2])
    ran = london.attempt("publish", with_laptop)
    assert ran.code == 1 and "laptop was removed" in ran.err and "undoes changes" in ran.err


def test_tokens(site):
    london, paris, thief = members(site, "london", "paris", "thief")
    london.create()
    token, brief = london.invite(paris), london.do("invite", "rome", "--expires", "0.01s")
    assert paris.join(token).code == 0
    assert paris.join(token).code == 0, "the same host may ask again"
    withdrawn, replaced = london.do("invite", "oslo"), london.do("invite", "bern")
    london.do("remove", "oslo")
    london.do("invite", "bern")
    london.host.process.kill()
    london.start()
    for each, cause in [
        (token, "has been used"),
        (brief, "has expired"),
        (withdrawn, "withdrawn"),
        (replaced, "withdrawn"),
    ]:
        ran = thief.join(each)
        assert ran.code == 1 and cause in ran.err

    real = parse_token(london.do("invite", "wien"))
    firewall(london.host.namespace, "output", f"ip daddr {thief.host.end.address} counter")
    for foreign in real._replace(secret=bytes(16)), real._replace(host_key=bytes(range(32))):
        assert "no answer" in thief.join(foreign.text(), "--timeout", 0.6).err
    assert "packets 0 " in london.host.namespace.run("nft", "list", "ruleset").stdout
    assert london.host.drops("letter_refused") >= 2

    london.do("remove", "paris")
    assert "removed since" in paris.join(token).err
    assert "--replace" in paris.join(real.text()).err
    assert paris.join(real.text(), "--replace").code == 0
    assert not (thief.state / "membership").exists()
    assert list(london.versions()) == ["london", "wien"]


def test_one_token_admits_one_of_two_hosts_that_race(site):
    london, *rivals = members(site, "london", "paris", "thief")
    token = london.create().do("invite", "paris")
    london.host.process.send_signal(signal.SIGSTOP)
    joins = [each.spawn_join(token) for each in rivals]
    eventually(lambda: all((each.state / "joining.key").exists() for each in rivals))
    time.sleep(0.2)
    london.host.process.send_signal(signal.SIGCONT)
    assert sorted(each.wait(PATIENCE_S) for each in joins) == [0, 1]
    assert london.status()["nodes"] == 2

    # The socket's group may look, and no more. The kernel notes who connects.
    with socket.socket(socket.AF_UNIX) as client:
        folder = os.open(london.host.socket_path.parent, os.O_PATH)
        london.host.socket_path.parent.chmod(0o711)
        london.host.socket_path.chmod(0o666)
        os.seteuid(NOBODY)
        try:
            client.connect(f"/proc/self/fd/{folder}/{london.host.socket_path.name}")
        finally:
            os.seteuid(0)
            os.close(folder)
        lines = client.makefile("rw")
        for topic in "status", "invite", "remove", "upload", "publish", "set", "rollback":
            print(
                json.dumps({"topic": topic, "arguments": {"name": "paris"}}), file=lines, flush=True
            )
            assert ("only root" in lines.readline()) == (topic != "status")


def test_a_kill_at_each_step_of_admitting_and_following_loses_nothing(site):
    london, paris, thief = members(site, "london", "paris", "thief")
    london.create()
    token = london.invite(paris)
    london.host.process.stop()
    for step in "invitations.json", "membership", "network.toml":
        london.start(dies_before=step)
        london.trigger.touch()
        assert paris.join(token, "--timeout", 0.3).code == 1
        assert london.host.process.wait(PATIENCE_S) == -signal.SIGKILL
    london.start()
    assert "has been used" in thief.join(token).err
    assert paris.join(token).code == 0
    assert london.status()["network_version"] == 2

    london.host.query("upload", upload="", offset=0, text=london.edited(str).read_text() + VOICE)
    london.host.query("publish", upload="", replaces=2)
    for step in "membership", "network.toml":
        paris.trigger.touch()
        assert paris.spawn(dies_before=step).wait(PATIENCE_S) == -signal.SIGKILL
    london.host.process.stop()
    assert paris.start().status()["network_version"] == 3


def test_adopting_a_hand_kept_network(site):
    london, paris, rome = everyone = members(site, "london", "paris", "rome")
    start_all([each.host for each in everyone])
    with (
        pytest.raises(DaemonError, match="cpnctl adopt"),
        Client(london.host.socket_path) as client,
    ):
        client.query("invite", name="oslo")

    def adopt(member, *key):
        files = "--config", member.host.config_path, "--key", member.host.key_path
        ran = cpnctl("adopt", *key, *files, "--state", member.state)
        member.host.process.stop()
        member.start()
        return ran.out.split()[-1]

    adopt(paris, adopt(london))
    paris.await_version(1)
    london.do("publish", london.edited(lambda text: text + VOICE))
    assert paris.versions() == {"london": 2, "paris": 2, "rome": None}
    paris.await_contact(rome)

    (paris.state / "network.toml").write_text(
        paris.edited(lambda text: text + "# mine").read_text()
    )
    assert "only signed versions run" in paris.attempt("reload").err
    london.do("remove", "rome")
    assert (paris.state / "network.toml.edited").read_text().endswith("# mine")
    assert not paris.status()["problems"]

    old_key = paris.status()["network_key"]
    for each in london, paris:
        each.host.process.stop()
    new_key = london.do("adopt", "--replace", "--state", london.state).split()[-1]
    paris.do("adopt", "--replace", new_key, "--state", paris.state)
    london.spawn()
    paris.start().await_version(1)
    assert paris.status()["network_key"] == new_key != old_key
