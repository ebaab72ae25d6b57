"""The IP packets that the overlay carries: whose they are, their class, and their delivery."""
