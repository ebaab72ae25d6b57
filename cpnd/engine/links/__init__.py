"""Sessions, and the sealed frames that neighbours send each other."""
