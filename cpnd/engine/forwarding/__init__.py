"""Dumb packets at their source, their relays and their destination."""
