"""genkey, pubkey and init, and what cpnd says of their files."""

import base64
import io
import logging
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from cpnd.common.identity import load_private_key
from cpnd.common.options import metrics_address
from cpnd.config import load_network
from cpnd.daemon import main
from cpnd.files import InputError
from cpnlab.netns.process import program

# Alice's keys, from section 6.1 of RFC 7748.
PRIVATE, PUBLIC = (
    base64.b64encode(bytes.fromhex(each)).decode()
    for each in (
        "77076d0a7318a57d3c16c17251b26645df4c2f87ebc0992ab177fba51db92c2a",
        "8520f0098930a754748b7ddcb43ef75a0dbf3a0d26381af4eba4a98eaa9b4e6a",
    )
)


@pytest.fixture
def cpnd(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["cpnd", *map(str, arguments)])
        monkeypatch.setattr(logging.root, "handlers", [])
        code = 0
        try:
            main.main()
        except SystemExit as ended:
            code = ended.code
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
        return code, "".join(capsys.readouterr())

    return call


@pytest.fixture
def files(tmp_path, cpnctl, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cpnctl("init", "a=198.51.100.1", "b.example.org:7000", "c=").code == 0
    return "--config", "network.toml", "--key", "a.key"


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_pubkey_reads_a_key_however_it_was_saved(cpnctl, tmp_path, monkeypatch, encoding):
    saved = f"# london\r\n {PRIVATE}\r\n\r\n".encode(encoding)
    (tmp_path / "key").write_bytes(saved)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(saved)))
    assert cpnctl("pubkey").out == cpnctl("pubkey", tmp_path / "key").out == PUBLIC + "\n"


@pytest.mark.parametrize("text", ["", PRIVATE[:-2], f"{PRIVATE}\n{PRIVATE}"])
def test_a_bad_key_is_refused_and_never_quoted(cpnctl, tmp_path, text):
    (tmp_path / "key").write_text(text)
    ran = cpnctl("pubkey", tmp_path / "key")
    assert ran.code == 2 and "not a private key" in ran.err and PRIVATE[:8] not in ran.err


def test_genkey_makes_its_file_private(tmp_path, cpnctl):
    path = tmp_path / "key"
    with path.open("w") as output:
        path.chmod(0o644)
        subprocess.run([*program("cpnctl"), "genkey"], stdout=output, check=True)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert load_private_key(path) != base64.b64decode(cpnctl("genkey").out)


def test_init_writes_what_cpnd_accepts_and_overwrites_nothing(files, cpnd, cpnctl):
    for name in "abc":
        code, text = cpnd(*files, "--key", f"{name}.key", "--check")
        assert code == 0 and f"this host is {name}, with 2 link(s)" in text
    nodes = load_network("network.toml").nodes
    assert [each.endpoint for each in nodes] == ["198.51.100.1:7470", "b.example.org:7000", None]
    Path("network.toml").unlink()
    key = Path("a.key").read_text()
    assert "a.key: this exists already" in cpnctl("init", "z=192.0.2.9", "a=192.0.2.1").err
    assert Path("a.key").read_text() == key and not Path("z.key").exists()


def test_init_takes_prefixes_and_public_keys(cpnctl, tmp_path):
    flags = "--prefix", "172.20.0.0/30", "--public-key", f"node2={PUBLIC}", "--directory", tmp_path
    assert cpnctl("--json", "init", "192.0.2.1,2001:db8::2", *flags).json["nodes"][1] == {
        "name": "node2",
        "endpoint": "[2001:db8::2]:7470",
        "addresses": ["172.20.0.2/30"],
        "key_file": None,
    }
    assert load_network(tmp_path / "network.toml").nodes[1].public_key == PUBLIC


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("../a=192.0.2.1", "a name here is"),
        ("a.example.org A.example.net", "two hosts are named"),
        ("a= b=", "no host has an address"),
        ("a=192.0.2.1:70000", "outside 1..65535"),
        ("a=10.77.0.9", "lies in the overlay's own"),
        ("a b c --prefix 10.0.0.0/30", "too small"),
        ("a b --public-key b=nonsense", "b: not a key"),
        (f"paris --public-key pari={PUBLIC}", "did you mean 'paris'"),
    ],
)
def test_init_refuses_bad_hosts(cpnctl, tmp_path, arguments, cause):
    ran = cpnctl("init", *arguments.split(), "--directory", tmp_path)
    assert ran.code == 2 and cause in ran.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("mode", "as_credential"), [(0o640, 0), (0o604, 2), (0o620, 2)])
def test_a_key_that_others_can_reach_is_refused(files, cpnd, monkeypatch, mode, as_credential):
    Path("a.key").chmod(mode)
    code, text = cpnd(*files, "--check")
    assert (
        code == 2 and f"a.key: other users have access to this private key (mode 0{mode:o})" in text
    )
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(Path.cwd()))
    assert cpnd(*files, "--check")[0] == as_credential


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("endpoint =", "endpiont =", "line 11, [[node]] 1, endpiont: unknown key; did you mean"),
        ("id = 2", "id =\u00a02", "line 14, column 5); retype the no-break space"),
        ('"cpn"', "“cpn”", "retype the left double quotation mark"),
        ("# Every", "```toml\n# Every", "remove the backquotes"),
        ("id = 2", "id = 1", "line 14, [[node]] 2, id: 1 is already in [[node]] 1"),
        ("10.77.0.2", "10.77.0.1", "[[node]] 2, addresses: 10.77.0.1/32 is already in"),
        ("# [[class]]", '[[link]]\nbetween = ["a", "bb"]', "no node is named 'bb'; did you mean"),
        ("198.51.100.1", "10.77.0.2", "line 11, [[node]] 1, endpoint: 10.77.0.2 is the overlay"),
        ("{public}", PUBLIC, "no [[node]] has this host's key"),
        ("{public}", "{private}", "public_key: this is the private key"),
        ("{public}", "{private}", "make a new key"),
    ],
)
def test_a_bad_network_file_is_refused_with_place_and_cause(files, cpnd, old, new, words):
    path = Path("network.toml")
    keys = {
        "public": load_network(path).nodes[0].public_key,
        "private": Path("a.key").read_text()[:44],
    }
    path.write_text(path.read_text().replace(old.format(**keys), new.format(**keys), 1))
    code, text = cpnd(*files, "--check")
    assert code == 2 and "network.toml: " in text and words in text and keys["private"] not in text


def test_a_public_key_saved_as_the_key_file_yields_no_key_to_paste(files, cpnd):
    Path("a.key").write_text(load_network("network.toml").nodes[0].public_key)
    code, text = cpnd(*files, "--check")
    assert code == 2 and "make a new key" in text and "=" not in text


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--no-offload tso,udp_gs", "did you mean 'udp_gso'"),
        ("--interface a/b", "--interface: 'a/b' is not"),
        ("--metrics 99999", "--metrics: '99999' is not"),
        ("--key absent.key", "absent.key: No such file"),
    ],
)
def test_bad_flags_are_refused(files, cpnd, flags, words):
    code, text = cpnd(*files, *flags.split(), "--check")
    assert code == 2 and words in text


def test_metrics_leave_loopback_only_when_an_address_says_so():
    assert {metrics_address(each) for each in ("90", ":90", "localhost:90")} == {("127.0.0.1", 90)}
    assert metrics_address("[::]:90") == ("::", 90)
    with pytest.raises(InputError):
        metrics_address("::1")


def test_the_example_is_valid(cpnd, monkeypatch, tmp_path):
    monkeypatch.setattr(main, "default_key", lambda: tmp_path / "absent")
    code, text = cpnd("--check", "--config", Path(__file__).parents[2] / "etc/network.toml")
    assert code == 0 and "4 nodes; no key was checked" in text
