"""Each flow: its class, the search for its path, and the rules that carry it."""
