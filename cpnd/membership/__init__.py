"""Who is in a network, and its signed file. docs/internals/membership.md describes it."""
