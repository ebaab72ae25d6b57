"""The link layer: repair, queue control, bonding and failover. See docs/internals/link-layer.md.

native/layer has the same files, and does the same arithmetic in the same order.
"""
