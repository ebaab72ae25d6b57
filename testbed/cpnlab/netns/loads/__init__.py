"""Real traffic between namespaces, and the records of what arrives."""
