"""Editing, comparing, merging and reviewing network files. No I/O."""
