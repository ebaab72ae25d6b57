"""cpnlab dissector, and the hidden cpnlab agent."""


def dissector() -> None:
    """Print a Wireshark dissector, for --pcap files and `cpnctl capture`."""
    from cpnlab.pcap.dissector import dissector

    print(dissector(), end="")


def agent() -> None:
    """Run one node for the controller on standard input. `--hosts` starts this over SSH."""
    from cpnlab.remote.agent import serve

    serve()
