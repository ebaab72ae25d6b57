"""Signed versions of the network file, and how they spread. Nothing here does I/O."""
