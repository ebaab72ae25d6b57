"""The daemon's part of membership: it follows signed versions, and with the key it makes them."""
