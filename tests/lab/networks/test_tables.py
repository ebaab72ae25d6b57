"""Edge lists and matrices, as people and spreadsheets save them."""

import pytest

from cpnd.files import InputError

EDGES = "a,b,delay_ms,rate_mbps\nZürich,Oslo,7.125,10000\nOslo,Cork,0.5,155\n"
MATRIX = "from,Zürich,Oslo,Cork\nZürich,0,30.5,40\nOslo,29.5,0,50\nCork,40,50,0\n"
EDGE_LINKS = {("Oslo", "Zürich"): (7.125, 10000), ("Cork", "Oslo"): (0.5, 155)}
MATRIX_LINKS = {
    ("Oslo", "Zürich"): (15, None),
    ("Cork", "Zürich"): (20, None),
    ("Cork", "Oslo"): (25, None),
}


def links(imported):
    found = {tuple(sorted(x.between)): (x.delay_ms, x.rate_mbps) for x in imported.network.links}
    assert len(found) == len(imported.network.links)
    assert len(imported.network.nodes) == len({name for pair in found for name in pair})
    return found


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SAVINGS = {
    "clean": lambda text: text,
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a BOM": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308", 1),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "Excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "upper-case header": lambda text: text[: text.index("\n")].upper() + text[text.index("\n") :],
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n,,,\n"),
    "title": lambda text: "Our links, as of May; draft\nMade by,Ann\n\n" + text,
    "title like a header": lambda text: "Our network, one-way delay, May, draft, two\n" + text,
    "comment": lambda text: "# exported, by hand\n" + text,
    "footer": lambda text: text + "\nMeasured at night\n",
    "colours": lambda text: text.replace("Oslo", "\x1b[1;32mOslo\x1b[0m", 1),
    "repeated header": lambda text: text + text.splitlines()[0],
    "quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "padded": each_line(lambda line: line.replace(",", " , ")),
    "margins": each_line(lambda line: f",{line},,"),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "a column of remarks": each_line(lambda line: f"{line},remark"),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize(("text", "expected"), [(EDGES, EDGE_LINKS), (MATRIX, MATRIX_LINKS)])
def test_the_way_of_saving_changes_nothing(load, saving, text, expected):
    assert links(load(SAVINGS[saving](text))) == expected


@pytest.mark.parametrize(
    "text",
    [
        "Source,Target,Latency (µs),Bandwidth [Gbit/s]\nx,y,1500,2",
        "Node A;Node Z;RTT ms;Capacity\nx;y;3;2 Gbps",
        "from,to,delay,rate\n,,s,kbps\nx,y,0.0015,2000000",
        'src,dst,distance_km,bw\nx,y,300,"2,000.0"',
        "site1,site2,weight,mbps\nx,y,1.5,2e3",
        "x,y,1.5,2000",
        "x y 1.5ms 2G",
        "# made by hand\n# a b rate delay\nx y 2000 1.5",
        ",a,b,delay_ms,rate_mbps\n0,x,y,1.5,2000",
        "a,b,delay_ms,rate_mbps\nx,y,1,2000\ny,x,2,2000",
        "a,b,delay_ms,rate_mbps\nx,y,1.5,2000\nTotal,,1.5,2000",
    ],
)
def test_headings_and_units(load, text):
    assert links(load(text)) == {("x", "y"): (1.5, 2000)}


@pytest.mark.parametrize(
    "text",
    [
        ",x,y,z\nx,-,2,4\ny,2,-,6\nz,4,6,-",
        ",x,y,z\nx,,2,4\ny,,,6\nz,,,",
        ",x,y\ny,2\nz,4,6",
        "x,y,z\nx,0,2,4\ny,2,0,6\nz,4,6,0",
        "x,y,z\n0,2,4\n2,0,6\n4,6,0",
        "to,z,x,y\ny,6 ms,2 ms,0.3 ms\nx,4 ms,0.3 ms,2 ms\nz,0.3 ms,4 ms,6 ms",
        "one-way delay (us),x,y,z\nx,0,1000,2000\ny,1000,0,3000\nz,2000,3000,0",
        "from,x,y,z\nx,0,2,4\ny,2,0,6\nz,4,6,0\nAverage,2,2.7,3.3",
    ],
)
def test_shapes_of_matrix(load, text):
    assert links(load(text)) == {
        ("x", "y"): (1, None),
        ("x", "z"): (2, None),
        ("y", "z"): (3, None),
    }


def test_nodes_named_like_headings_do_not_confuse_the_two_kinds(load):
    assert links(load("from,a,b\na,0,4\nb,4,0")) == {("a", "b"): (2, None)}
    assert links(load("a,b,delay_ms\nb,a,4")) == {("a", "b"): (4, None)}
    assert set(links(load("a,b\nb,c\nc,a"))) == {("a", "b"), ("b", "c"), ("a", "c")}
    assert len(links(load("0,1,2\n1,2,5\n2,0,3"))) == 3


def test_numbered_nodes_saved_as_floats(load):
    assert set(links(load("0.000e+00 1.000e+00 5\n1.0 2.0 5"))) == {("0", "1"), ("1", "2")}
    assert set(links(load("a,b,delay_ms\n1.1,1.10,5"))) == {("1.1", "1.10")}


def test_an_empty_cell_is_no_link_and_is_reported(load):
    imported = load(",x,y,z\nx,0,2,n/a\ny,2,0,6\nz,,6,0")
    assert set(links(imported)) == {("x", "y"), ("y", "z")}
    assert "no link for 1 pair" in imported.summary()


def test_a_number_in_doubt_needs_a_hint(load):
    text = 'a,b,delay_ms,rate_mbps\nx,y,5,"1,500"'
    with pytest.raises(InputError, match=r"line 2: '1,500' may mean 1.5 or 1500.*--decimal"):
        load(text)
    assert links(load(text, decimal=".")) == {("x", "y"): (5, 1500)}
    assert links(load(text, decimal=",")) == {("x", "y"): (5, 1.5)}
    assert links(load(text.replace(",5,", ",5.25,"))) == {("x", "y"): (5.25, 1500)}


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "cp932")]
)
def test_other_code_pages_need_their_name(load, name, encoding):
    text = f"a,b,delay_ms\n{name},x,5"
    with pytest.raises(InputError, match=r"line 2.*code page.*--encoding"):
        load(text.encode(encoding))
    assert load(text.encode(encoding), encoding=encoding).network == load(text).network


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("words", "found no table"),
        ("a,b,delay_ms\n", "no link"),
        ("a,b,delay_ms\nx,y,soon", "line 2: delay_ms: 'soon' is not a number"),
        ("a,b,delay_ms\nx,y,-1", "line 2.*negative"),
        ("a,b,delay_ms\nx,y,1e999", "line 2.*not a number|line 2.*finite"),
        ("a,b,delay_ms\nx,y,70000", "line 2: x – y: delay_ms"),
        ("a,b,delay_ms\nx,y,5 km", "unknown unit"),
        ("a,b,delay_ms\nx,y,1,5", "line 2: this row has 4 cells"),
        ("a,b,delay_ms\nx,,1", "line 2: a link needs two nodes"),
        ('a,b,delay_ms\nx,y,1\n"y,z,1\nz,w,1\nw,x,1\n', "line 3.*quotation"),
        ("b,delay_ms,rate_mbps\nx,1,5", "column 2, 'delay_ms', holds a property"),
        ("k,l,m,o,p,q,r\nx,y,1,2,3,4,5", "neither an edge list"),
        (MATRIX.replace("\nCork", "\nCrok"), "line 4: no column is named 'Crok'"),
        (MATRIX + "Oslo,1,0,1", "line 5: this row repeats the name 'Oslo'"),
        (";a\nb;c\nx;;0;4,5;9;b;4,5;0;7\ny;9,5;7;0", "line 1: no row of this matrix"),
        (b"PK\x03\x04....", "save the table as CSV"),
        ("a,b\n" + "x,y\n" * 500_000, "more than 400,000 lines"),
        ("," * 3_000_000, "more than 2,000,000 cells"),
        ("a,b\nx," + "y" * 200_000, "field limit"),
        (b" " * (33 << 20), "larger than 32 MiB"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_faults_are_named(load, content, message):
    with pytest.raises(InputError, match=f"net.csv: .*({message})"):
        load(content)
