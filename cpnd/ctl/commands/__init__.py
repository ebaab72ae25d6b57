"""cpnctl's commands. Each module has a `register`, which adds its own."""
