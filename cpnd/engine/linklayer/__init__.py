"""Retransmission, queue control, bonding and failover. See docs/internals/link-layer.md."""
