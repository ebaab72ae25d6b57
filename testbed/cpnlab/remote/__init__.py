"""Runs a scenario on several machines, over SSH. See docs/research/machines.md.

`runner` is the controller. On each host, `agent` runs one node's `Station` by that host's clock.
"""
