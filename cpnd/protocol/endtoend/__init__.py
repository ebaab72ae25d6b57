"""What passes between the two ends of a route: sessions, notes, traces and ICMP."""
