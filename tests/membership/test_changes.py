"""No change is lost, and nobody is locked out: real daemons, in one network for all tests."""

import contextlib
import json
import re
import shutil
import subprocess

import pytest

from cpnlab.netns import Rig
from tests.daemon.sites import Site, eventually, firewall
from tests.membership.hosts import Member

pytestmark = pytest.mark.root

VOICE = '\n# for calls\n[[class]]\nname = "voice"\ngoal = "delay"\ndscp = [46]\n'


@pytest.fixture(scope="module")
def site():
    with Rig() as rig:
        yield Site(rig)


@pytest.fixture(scope="module")
def members(site):
    london, paris, laptop = everyone = [
        Member(h) for h in site.hosts(["london", "paris", "laptop"])
    ]
    london.create()
    paris.state.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m,mode=700", "", paris.state], check=True)
    try:
        for each in paris, laptop:
            assert each.join(london.invite(each, listens=each is paris)).code == 0
            each.spawn()
        for each in paris, laptop:
            eventually(each.status)
            each.await_contact(london)
        yield everyone
    finally:
        subprocess.run(["umount", "--lazy", paris.state], check=True)


@pytest.fixture
def london(members):
    return members[0]


@pytest.fixture
def paris(members):
    return members[1]


@pytest.fixture
def laptop(members):
    return members[2]


def ghost(london, name):
    """A node whose daemon never runs."""
    folder = london.state.with_name(name)
    london.do("join", london.do("invite", name), "--state", folder)


def change(member, topic, **arguments):
    """Unlike cpnctl, this does not wait to hear from every node."""
    return member.host.query(topic, yes=True, **arguments)


def test_an_old_copy_is_merged_or_refused_and_one_command_goes_back(london, laptop, tmp_path):
    ghost(london, "guest")
    old, clashing = tmp_path / "old.toml", tmp_path / "clashing.toml"
    old.write_text(london.text() + VOICE)
    clashing.write_text(london.text().replace('name = "paris"', 'name = "paris"\ntags = "b"'))
    london.do("remove", "guest")
    london.do("set", "paris", "tags+=a")
    before = london.status()["network_version"]

    out = london.do("publish", old)
    assert '+ class voice: goal = "delay", dscp = [46]' in out and "later changes stay" in out
    laptop.await_version(before + 1)
    assert "guest" not in laptop.text() and laptop.node("paris")["tags"] == ["a"]
    assert "# for calls" in laptop.text() and old.read_text() == london.text()

    ran = london.attempt("publish", clashing, "--yes")
    assert ran.code == 1 and "tags of node paris" in ran.err and "- node guest" in ran.err

    assert "removed guest" in laptop.do("changes")
    assert "+ class voice" in laptop.do("changes", before + 1)
    assert "- class voice" in london.do("rollback")
    assert "for calls" not in london.text()
    ran = london.attempt("rollback", before - 2)
    assert ran.code == 1 and "guest was removed" in ran.err and "--yes" in ran.err


def test_edit_rename_and_set_keep_the_comments_of_an_odd_layout(london, laptop, monkeypatch):
    monkeypatch.delenv("VISUAL", raising=False)
    monkeypatch.setenv("EDITOR", r"""sed -i 's/^\[\[node\]\]/[[ "node" ]] # odd/'""")
    london.do("edit")
    assert 'name = "lyon", was "paris"' in london.do("rename", "paris", "lyon")
    assert laptop.node("lyon") and laptop.text().count("# odd") == 3
    london.do("set", "lyon", "name=paris", "tags-=a")
    assert "did you mean 'subnets'" in london.attempt("set", "paris", "subnest=1").err
    assert "is no command" in london.attempt("renam", "a", "b").err

    monkeypatch.setenv("EDITOR", "sed -i 's/^routing/ruoting/'")
    ran = london.attempt("edit")
    kept = ran.err.split("cpnctl publish ")[1].partition("`")[0]
    assert ran.code == 2 and "ruoting" in london.state.joinpath(kept).read_text()
    shutil.rmtree(london.state.joinpath(kept).parent)


def test_a_new_subnet_names_what_it_overlaps(site, london, laptop):
    site.behind(laptop.host, "192.168.1.0/24")
    ran = london.attempt("set", "paris", "subnets=192.168.0.0/16", "--dry-run")
    assert "overlaps 192.168.1.0/24 (a network that laptop is attached to)" in ran.err


def test_withdrawing_a_subnet_needs_yes_by_every_command(london):
    london.do("set", "paris", "subnets=172.20.0.0/16")
    copy = london.edited(lambda text: text.replace("172.20.0.0/16", "172.20.0.0/17"))
    for command in (
        ("set", "paris", "subnets="),
        ("remove", "paris"),
        ("publish", copy),
        ("rollback",),
    ):
        ran = london.attempt(*command)
        assert ran.code == 1 and "in clear" in ran.err and "--yes" in ran.err
    london.do("rollback", "--yes")
    assert "172.20." not in london.text()


def test_a_mesh_keeps_a_node_that_can_be_called_and_relays(london):
    copy = london.edited(lambda text: re.sub("(?m)^endpoint = .*", "", text))
    ran = london.attempt("publish", copy)
    assert ran.code == 1 and "laptop is cut off" in ran.err
    copy = london.edited(
        lambda text: re.sub("(?m)^endpoint = .*", "relay = false", text, count=1).replace(
            "\nendpoint =", "\nrelay = false\nendpoint ="
        )
    )
    ran = london.attempt("publish", copy)
    assert ran.code == 1 and "london, laptop may be cut off from each other" in ran.err


def test_classes_match_what_they_say(london, paris, tmp_path):
    classes = '[[class]]\nname = "none"\ndscp = []\n[[class]]\nname = "calls"\ngoal = "jitter"\n'
    ran = london.attempt("publish", london.edited(lambda text: f"{text}\n{classes}dscp = 46\n"))
    assert ran.code == 0 and "matches no packet" in ran.err and "no delay in it" in ran.err
    eventually(lambda: london.host.reaches(paris.address(), "-Q", 184))
    used = {row["class"] for row in london.host.query("routes")["routes"]}
    assert "calls" in used and "none" not in used
    london.do("rollback")


def test_publishing_rules_shows_who_loses_and_stops_at_a_strange_word(london, laptop):
    rule = '\n[[allow]]\nfrom = ["laptop", "crew"]\nto = "london"\nprotocol = "tcp"\n'
    copy = london.edited(lambda text: text + rule)
    line = copy.read_text().splitlines().index('from = ["laptop", "crew"]') + 1
    ran = london.attempt("publish", copy)
    assert ran.code == 1 and f"line {line}, [[allow]] 1, from: no node has the name or" in ran.err
    london.do("invite", "--uses", 2, "--tag", "crew")
    assert "laptop loses access to london: everything but tcp" in london.do("publish", copy)
    laptop.await_version(london.status()["network_version"])
    assert not laptop.host.reaches(london.address())
    assert "paris gains access to london: tcp" in london.do("set", "paris", "tags+=crew")
    copy = london.edited(lambda text: text.partition("\n[[allow]]")[0])
    assert "every member reaches every other" in london.attempt("publish", copy).err
    london.do("publish", "--yes", copy)
    laptop.await_contact(london)


def test_a_node_that_a_version_would_strand_stays_in_reach_and_says_why(london, paris, laptop):
    ran = london.attempt("set", "laptop", "uplinks=eht0")
    assert ran.code == 0 and "laptop: uplink eht0 does not exist" in ran.err
    laptop.host.process.stop()
    laptop.start().await_contact(london)
    assert "eht0" in str(laptop.status()["problems"]) and "eht0" in paris.do("nodes")

    # This one exists, and leads nowhere.
    laptop.host.namespace.ip("link add dead0 type veth peer name dead1", "link set dead0 up")
    change(london, "set", name="laptop", settings=["uplinks=dead0", "tcp_links=no"])
    eventually(lambda: "no link came up" in str(laptop.status()["problems"]))
    laptop.await_contact(london)
    london.do("set", "laptop", "uplinks=", "tcp_links=")
    eventually(lambda: not laptop.status()["problems"])

    with paris.host.namespace.socket() as squatter:
        squatter.bind(("", 7000))
        change(london, "set", name="paris", settings=[f"endpoint={paris.host.end.address}:7000"])
        eventually(lambda: "cannot listen on UDP port 7000" in str(paris.status()["problems"]))
        paris.host.process.stop()
        paris.start().await_contact(london)
    london.do("rollback")
    eventually(lambda: not paris.status()["problems"])


def test_a_removal_applies_while_the_disk_is_full_and_is_stored_later(london, paris):
    ghost(london, "thief")
    eventually(lambda: "thief" in paris.text())
    with contextlib.suppress(OSError):
        (paris.state / "filler").write_bytes(bytes(2 << 20))
    assert "paris: a change runs from memory" in london.attempt("remove", "thief").err
    assert "thief" not in [link["peer"] for link in paris.host.links()]
    (paris.state / "filler").unlink()
    eventually(lambda: "thief" not in paris.text() and not paris.status()["problems"])


@pytest.mark.parametrize("keeps_key", [True, False])
def test_two_hosts_that_sign_at_once_lose_nothing(site, london, paris, laptop, keeps_key):
    ghost(london, spy := f"spy{keeps_key}")
    eventually(lambda: spy in paris.text())
    shutil.copy(london.state / "admin.key", paris.state)
    apart = paris.host.end.address
    firewall(site.router, "forward", f"ip saddr {apart} drop; ip daddr {apart} drop")
    number = change(london, "remove", name=spy)["version"]
    for area in 1, 2 + keeps_key:  # the second makes these the greater
        change(paris, "set", name="laptop", settings=[f"area={area}"])
    for each in () if keeps_key else (london, paris):
        (each.state / "admin.key").replace(each.state / "offline.key")
    firewall(site.router)
    if not keeps_key:
        for each in london, paris, laptop:
            eventually(lambda each=each: f"{spy} stays removed" in str(each.status()["problems"]))
            eventually(lambda each=each: each.status()["nodes"] == 3)
        (paris.state / "offline.key").replace(paris.state / "admin.key")
        paris.do("reload")
    for each in london, paris, laptop:
        eventually(lambda each=each: spy not in each.text())
        eventually(lambda each=each: f"area = {2 + keeps_key}" in each.text())
    told = f"another host signed a version {number} too"
    eventually(lambda: told in str(london.status()["problems"]))
    shutil.move(paris.state / "admin.key", london.state / "admin.key")
    eventually(lambda: len({each.text() for each in (london, paris, laptop)}) == 1)


def test_a_laptop_that_is_off_is_away(london, laptop):
    laptop.host.process.stop()
    eventually(lambda: london.link_to("laptop")["away"])
    answer = json.loads(london.do("doctor", "--json"))
    assert answer["healthy"] and "away; last seen" in str(answer["checks"])
    row = next(line for line in london.do("nodes").splitlines() if "laptop" in line)
    assert "away" in row and " s ago" in row
    laptop.start()


def test_removing_the_only_exit_needs_yes_and_then_stops_its_users(site, london, paris, laptop):
    london.do("set", "paris", "exit=true")
    london.do("set", "laptop", "use_exit=paris")
    pinned = '\n[[class]]\nname = "safe"\ndscp = 10\npath = ["laptop", "paris", "london"]\n'
    london.do("publish", london.edited(lambda text: text + pinned))
    eventually(lambda: laptop.host.reaches(london.address(), "-Q", 40))
    assert "goes to the Internet directly" in london.attempt("set", "laptop", "use_exit=").err
    ran = london.attempt("remove", "paris")
    assert ran.code == 1 and "only exit" in ran.err and "fixed path" in ran.err
    assert "paris" in london.versions()

    london.do("remove", "paris", "--yes")
    assert [*london.versions()] == ["london", "laptop"]
    site.router.ip("address add 203.0.113.9/32 dev lo")
    firewall(site.router, "prerouting", "ip daddr 203.0.113.9 counter")
    laptop.await_contact(london)
    assert not laptop.host.reaches("203.0.113.9")
    assert not laptop.host.reaches(london.address(), "-Q", 40)
    assert "packets 0 " in site.router.run("nft", "list", "ruleset").stdout

    # Removed, it keeps its block. It can be invited again all the same.
    london.do("remove", "laptop", "--yes")
    eventually(lambda: laptop.status()["is_removed"])
    laptop.host.process.kill()
    assert laptop.join(london.invite(laptop, listens=False)).code == 0
    laptop.start().await_contact(london)
