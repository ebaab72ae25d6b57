from random import Random

import pytest

from cpnd.files import InputError
from cpnd.files.text import decode_text

WESTERN = ["Zürich", "Århus", "Tromsø", "São-Paulo", "Évry", "Gießen", "Cefalù", "a€", "µs"]
OTHERS = ["Москва", "Łódź", "東京", "Αθήνα", "İzmir", "مرحبا", "x😀", "~{ab~}", "a+AGE-"]
FORMS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


@pytest.mark.parametrize("encoding", FORMS)
def test_short_lists_of_names_are_read_exactly(encoding):
    """These are what a detector most often gets wrong."""
    random, words = Random(1), WESTERN if encoding == "cp1252" else WESTERN + OTHERS
    for _ in range(300):
        line = random.choice(['[[node]]\nname = "{}"\n', "{},paris,5\n"])
        text = "".join(map(line.format, random.sample(words, random.randint(1, 4))))
        text = "a b 1\n" * random.choice([0, 2, 600]) + text
        code_page = encoding if encoding == "cp1252" else None
        assert decode_text(text.encode(encoding), "f") == (text, code_page)


@pytest.mark.parametrize(("encoding", "declared"), [("cp1252", None), ("utf-8", "utf_16_le")])
def test_a_sign_is_read_alike_wherever_it_stands(encoding, declared):
    for place in range(40):
        text = "a" * place + "…" + "b" * (39 - place)
        assert decode_text(text.encode(encoding), "f", declared).text == text


def test_banners_and_colours_do_not_hide_utf_8():
    for sign in *"═█★😀é", "\x1b[1m":
        text = f"# {sign * 80}\n" * 20 + 'name = "Zürich"\n'
        assert decode_text(text.encode(), "f") == (text, None)


@pytest.mark.parametrize(
    "raw",
    [
        bytes(100),
        "a = 1\n".encode("utf-16")[:-1],
        b"a b\n" * 99 + b"\0",
        b"a b 1\n" * 99 + b"\0b c 2\n\n",  # which is valid UTF-16 too
    ],
    ids=["zeros", "cut short", "a last zero", "a zero inside"],
)
def test_what_is_no_text_is_refused(raw):
    with pytest.raises(InputError, match="f: this is not a text file"):
        decode_text(raw, "f")
