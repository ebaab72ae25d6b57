"""The network file: what it means, and how a bad one is refused."""

from pathlib import Path

import pytest

from cpnd.config import load_network
from cpnd.files import InputError
from cpnd.protocol.plan import link_plans

EXAMPLE = Path(__file__).parents[2] / "etc/network.toml"
TEXT = EXAMPLE.read_text()
LONDON_KEY = load_network(EXAMPLE).node("london").public_key


def load(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "network.toml").write_bytes(text.encode(encoding))
    return load_network(path, complete=True)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT, "utf-16"),
        (TEXT, "utf-16-be"),
        (TEXT.replace("\n", "\r\n"), "utf-8"),
        (TEXT.replace("[[node]]", "[[Node]]").replace("public_key", "Public-Key"), "utf-8"),
        (TEXT.replace('goal = { "delay', 'GOAL = { "Delay').replace("[46]", "46"), "utf-8"),
        (TEXT.replace("[[node]]", "[[Node]]", 2), "utf-8"),
    ],
    ids=["BOM", "UTF-16", "UTF-16 with no BOM", "CRLF", "keys", "values", "mixed headers"],
)
def test_a_file_as_people_save_it_reads_the_same(tmp_path, text, encoding):
    assert load(tmp_path, text, encoding).model_dump() == load_network(EXAMPLE).model_dump()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("rate_mbps = 100", "rate_mpbs = 100", "unknown key; did you mean 'rate_mbps'"),
        ("id = 2", "id = 1", r"1 is already in \[\[node\]\] 1"),
        ("id = 2", "id = 70000", "less than or equal to 65535"),
        ('addresses = ["10.77.0.3/24"', 'addresses = ["10.77.0.2/24"', "already in"),
        ('between = ["paris", "rome"]', 'between = ["paris", "roma"]', "did you mean 'rome'"),
        ('between = ["paris", "rome"]', 'between = ["rome", "rome"]', "two different nodes"),
        ("goal = { loss", "goal = { los", "did you mean 'loss'"),
        ('routing = "cpn"', 'routing = "antent"', "did you mean 'antnet'"),
        ("format = 1", "format = 2", "upgrade cpnd"),
        (f'public_key = "{LONDON_KEY}"', 'public_key = "abc"', "not a key"),
        (f'public_key = "{LONDON_KEY}"', f'public_key = "{"A" * 43}="', "no private key"),
        ('endpoint = "198.51.100.2:7470"', 'endpoint = "198.51.100.2:99999"', "outside 1..65535"),
        ('subnets = ["192.0.2.0/24"]', 'subnets = ["192.0.2.1/24"]', "host bits"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_refused_with_its_line_and_cause(tmp_path, old, new, cause):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=rf"network.toml: line {line}\b.*{cause}"):
        load(tmp_path, TEXT.replace(old, new, 1))


@pytest.mark.parametrize(
    "ending", ["# [[link]]\ncopies = 3", 'avoid_links = [["rome", "paris"]]\nMax-Hops = 0']
)
def test_brackets_in_a_table_do_not_hide_the_line(tmp_path, ending):
    with pytest.raises(InputError, match=f"line {len(TEXT.splitlines()) + 2}, "):
        load(tmp_path, TEXT + ending)


def test_an_empty_file_says_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match=r"at least one \[\[node\]\]"):
        load(tmp_path, "")


def test_parallel_links_get_numbers_and_their_own_endpoints():
    plans = link_plans(load_network(EXAMPLE), "paris")
    assert [(plan.hop, plan.remote[0], plan.local[0]) for plan in plans] == [
        (1, "london.example.org", "198.51.100.2"),
        (0x10001, "203.0.113.1", "203.0.113.2"),
        (3, "2001:db8::3", "198.51.100.2"),
    ]


def test_with_no_links_every_node_links_to_those_with_an_endpoint():
    network = load_network(EXAMPLE)
    second_laptop = {"name": "phone", "id": 9}
    mesh = network.replace(links=(), nodes=[*network.nodes, second_laptop])
    assert [plan.peer_name for plan in link_plans(mesh, "laptop")] == ["london", "paris", "rome"]
    assert len(mesh.all_links()) == 9


def test_a_mesh_can_keep_its_links_beside_listed_ones():
    network = load_network(EXAMPLE)
    links = [
        {"between": ["paris", "london"], "rate_mbps": 10},
        {"between": ["rome", "london"], "number": 1},
    ]
    mesh = network.replace(mesh=True, links=links)
    assert sorted((p.peer_name, p.hop >> 16, p.rate_bps) for p in link_plans(mesh, "london")) == [
        ("laptop", 0, None),
        ("paris", 0, 10e6),
        ("rome", 0, None),
        ("rome", 1, None),
    ]
    assert len(mesh.all_links()) == 7


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('["10.77.0.1/24", "fd77::1/64"]', '"10.77.0.1/24, fd77::1/64"'),
        ('["10.77.0.1/24", "fd77::1/64"]', '["10.77.0.1/24 fd77::1/64"]'),
        ('[873, "9101-9103"]', '"873; 9101 - 9103"'),
        ("[46]", '"46"'),
    ],
)
def test_a_list_in_one_string_is_read(tmp_path, old, new):
    assert load(tmp_path, TEXT.replace(old, new)) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("ending", "advice"),
    [
        ("mtu = 1300", "move it to the top of the file"),
        ('[parameters.cpn]\nRouting = "antnet"', "move it to the top of the file"),
        ('endpoint = "a.example"', r"move it below a \[\[node\]\] line"),
        ('AllowedIPs = "10.0.0.0/8"', "`addresses`.*`subnets`"),
        ("AllowedIPs = 10.0.0.0/8", "`addresses`.*`subnets`"),
        ("[Peer]", r"is a \[\[node\]\]"),
        ('[node]\nname = "oslo"', r"double brackets, as in \[\[node\]\]"),
        ("sources = 10.0.0.0/8", "inside double quotes"),
        ('sources = "10.0.0.0/8", "10.1.0.0/16"', r"inside \[brackets\]"),
        ('name = "second"', r"a \[\[header\]\] may be missing"),
        ("repair_ms = 20ms", "no unit"),
        ("copies: 2", "write = for the colon"),
        ('sources = "10.0.0.1/8"', 'write "10.0.0.0/8" for the whole subnet'),
    ],
)
def test_a_refusal_says_what_to_write(tmp_path, ending, advice):
    with pytest.raises(InputError, match=advice):
        load(tmp_path, f"{TEXT}{ending}\n")


def test_a_code_page_is_read_unless_it_garbles_a_value(tmp_path):
    assert load(tmp_path, TEXT.replace("paris", "zürich"), "cp1252").node("zürich")
    assert load(tmp_path, TEXT + "# 東京\n", "cp932") == load(tmp_path, TEXT)
    with pytest.raises(InputError, match=r"line \d+.*code page.*save it as UTF-8"):
        load(tmp_path, TEXT.replace('"paris"', '"Москва"'), "cp1251")


def test_a_line_in_a_code_page_does_not_rename_what_utf_8_named(tmp_path):
    (path := tmp_path / "n.toml").write_bytes(
        TEXT.replace("paris", "zürich").encode() + b"# \xe9\n"
    )
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_network(path)


@pytest.mark.parametrize(
    "text",
    [
        "a." * 30_000 + "a = 1",
        "[" + '"a" . ' * 30_000 + "a]",
        "x = { " + "'a'." * 30_000 + "a = 1 }",
        "".join(f"k{n}{'.a' * 50} = 1\n" for n in range(3000)),
        "".join(f"[t{n}]\n" for n in range(101_000)),
    ],
    ids=["key", "header", "inline", "many keys", "many tables"],
)
def test_what_would_exhaust_the_parser_is_refused_first(tmp_path, text):
    with pytest.raises(InputError, match=r"line \d+: .* more than"):
        load(tmp_path, text)


def test_dots_in_strings_and_comments_are_no_keys(tmp_path):
    dots = "a." * 200
    assert load(tmp_path, f"# {dots}\n" + TEXT.replace('"voice"', f"'''{dots[:128]}'''"))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('uplinks = "eth0/1"', "not the name of a device"),
        ('uplinks = "eth0"\nbackup_uplinks = "eth0"', "each device once"),
        ('backup_uplinks = "wwan0"', "name the main devices"),
        ('use_exit = "paris"', "does not have `exit = true`"),
        ('use_exit = "laptop"', "its own exit"),
        ('use_exit = "pariss"', "did you mean 'paris'"),
        ('exit = true\nuse_exit = "paris"', "both be an exit"),
        ('nat = "random"\nendpoint = "a.example"', "has no endpoint"),
        ('subnets = "10.77.0.1/32"', "already in"),
        ('subnets = "10.1.0.0/16, 10.1.0.0/16"', "already in"),
    ],
)
def test_a_node_whose_ways_out_make_no_sense(tmp_path, keys, cause):
    with pytest.raises(InputError, match=rf"\[\[node\]\] 4.*{cause}"):
        load(tmp_path, TEXT.replace("id = 4", f"id = 4\n{keys}"))


def test_tags_are_words_in_any_letter_case(tmp_path):
    tagged = TEXT.replace("id = 2", 'id = 2\ntags = "Web, tag:db गोदाम"', 1)
    assert load(tmp_path, tagged).nodes[1].tags == ("web", "db", "गोदाम")
    for bad in "*", "10.0.0.1", "10.0.0.0/8":
        with pytest.raises(InputError, match=r"line \d+.*tags.*is not a tag"):
            load(tmp_path, tagged.replace("Web", bad))


def test_a_subnet_may_have_two_gateways(tmp_path):
    network = load(tmp_path, TEXT.replace("id = 4", 'id = 4\nsubnets = "192.0.2.0/24"'))
    assert network.node("laptop").subnets == network.node("paris").subnets
