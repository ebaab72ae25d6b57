"""Devices that run WireGuard, and the gateway that acts for them. See docs/operators/devices.md."""
