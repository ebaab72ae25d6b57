"""Writes the manual pages from the programs' own --help: manuals.py BIN_FOLDER MAN_FOLDER."""

import gzip
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PAGES = {
    "cpnctl": (1, "manage and inspect a cpnd overlay network"),
    "cpnd": (8, "overlay router that keeps traffic on its best measured path"),
    "cpnd-ga": (8, "genetic path search for cpnd"),
    "cpnd-guard": (8, "keep cpnd's nftables tables from being flushed"),
    "cpnd-hosts": (8, "keep the names of cpnd's nodes in /etc/hosts"),
}
FILES = {
    "/var/lib/cpnd/": "The keys and the signed network file of a host that has joined a network.",
    "/etc/cpnd/": "network.toml and private.key, on a host whose file is kept by hand.",
    "/run/cpnd/": "The control socket, for root and the group cpnd.",
    "/usr/share/doc/cpnd/": "The manual. Begin with getting-started.md.",
}

_ENTRY = re.compile(r"^  (\S.*?)(?: {2,}|$)((?:.*)(?:\n {3,}.*)*)", re.MULTILINE)


def help_of(*command: str | Path) -> str:
    environment = os.environ | {"COLUMNS": "80", "NO_COLOR": "1"}
    return subprocess.check_output([*command, "--help"], text=True, env=environment)


def escaped(text: str) -> str:
    text = " ".join(text.split()).replace("\\", r"\e").replace("-", r"\-")
    text = re.sub(r"`(.*?)`", r"\\fB\1\\fR", text)
    return r"\&" + re.sub(r"[^ -~]", lambda found: f"\\[u{ord(found[0]):04X}]", text)


def entry(term: str, meaning: str) -> str:
    return f".TP\n\\fB{escaped(term)}\\fR\n{escaped(meaning)}"


def is_list(paragraph: str) -> bool:
    return bool(re.match(r"\S.*:\n  \S", paragraph))


def usage_and_body(text: str) -> tuple[str, list[str]]:
    usage, *paragraphs = text.strip().split("\n\n")
    return f"\\fB{escaped(usage.partition(':')[2])}\\fR", paragraphs


def formatted(paragraphs: list[str], heading: str) -> Iterator[str]:
    for paragraph in paragraphs:
        if is_list(paragraph):
            yield heading.format(escaped(paragraph.partition(":")[0].capitalize()))
            yield from (entry(*each) for each in _ENTRY.findall(paragraph))
        else:
            yield f".PP\n{escaped(paragraph)}"


def commands_in(paragraphs: list[str]) -> list[str]:
    lists = [each for each in paragraphs if is_list(each)]
    terms = (term for each in lists for term, _ in _ENTRY.findall(each))
    return [term for term in terms if re.fullmatch(r"[a-z][a-z-]*", term)]


def page(program: Path) -> Iterator[str]:
    section, summary = PAGES[program.name]
    version = subprocess.check_output([program, "--version"], text=True).split()[-1]
    usage, paragraphs = usage_and_body(help_of(program))
    yield f'.TH {program.name.upper()} {section} "" "cpnd {version}"\n.nh\n.ad l'
    yield f".SH NAME\n{program.name} \\- {summary}\n.SH SYNOPSIS\n{usage}\n.SH DESCRIPTION"
    yield from formatted(paragraphs, '.SS "{}"')
    if commands := commands_in(paragraphs):
        yield ".SH COMMANDS"
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            texts = list(pool.map(lambda command: help_of(program, command), commands))
        for command, text in zip(commands, texts, strict=True):
            usage, paragraphs = usage_and_body(text)
            yield f".SS {escaped(command)}\n{usage}"
            yield from formatted(paragraphs, ".PP\n{}:")
    yield ".SH FILES"
    yield from (entry(*each) for each in FILES.items())
    others = (f"`{name}`({each[0]})" for name, each in PAGES.items() if name != program.name)
    yield f'.SH "SEE ALSO"\n{escaped(", ".join(others))}\n'


def main(programs: Path, manuals: Path) -> None:
    for name, (section, _) in PAGES.items():
        path = manuals / f"man{section}" / f"{name}.{section}.gz"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress("\n".join(page(programs / name)).encode(), mtime=0))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
