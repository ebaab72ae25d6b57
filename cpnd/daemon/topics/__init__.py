"""The daemon's answers on its control socket."""
