"""The link layer: repair, queue control, bonding and failover. See docs/internals/link-layer.md.

The compiled engine's native/layer does the same arithmetic in the same order.
"""
