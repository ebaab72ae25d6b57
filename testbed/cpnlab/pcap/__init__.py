"""A run's packets in one pcap file, and Wireshark's dissector. See docs/research/packets.md."""

from cpnlab.pcap.writer import Writer

__all__ = ["Writer"]
