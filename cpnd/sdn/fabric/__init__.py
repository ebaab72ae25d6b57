"""What is known of the network: switches, links with their measurements, and hosts."""
