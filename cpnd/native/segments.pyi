"""Cuts a run of TCP or UDP into segments, and merges segments into one. Only `tun` calls it."""
