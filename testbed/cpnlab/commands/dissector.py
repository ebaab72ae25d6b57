"""cpnlab dissector: Wireshark's plug-in for cpnd."""

import typer


def dissector() -> None:
    """Print a Wireshark dissector, for --pcap files and `cpnctl capture`."""
    from cpnlab.pcap.dissector import dissector

    print(dissector(), end="")


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: cpnlab dissector > cpnd.lua")(dissector)
