"""What the programs share: options, keys, logging, lookups and the control socket's server."""
