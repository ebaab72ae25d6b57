"""Signed versions of the network file, how they spread, and how a host joins. No I/O."""
